// Package diskspace keeps caches from filling a disk that real data needs.
//
// It has two parts, and a cache on disk uses both. Before a cache grows it asks
// [Spare] how much it may take, which leaves a reserve of the disk free. And
// those who write real data do so through [Yielding], which answers a full disk
// by having the caches evict, and then repeats the call.
package diskspace

import (
	"math"
	"path/filepath"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// Caches leave a tenth of a disk free, but no more than maxReserve.
const (
	reserveShare = 10
	maxReserve   = 4 << 30
)

// Space describes a disk, in bytes.
type Space struct {
	Total int64
	Free  int64 // What this user may still write.
}

// Reserve returns how many bytes of the disk caches leave free.
func (s Space) Reserve() int64 { return min(s.Total/reserveShare, maxReserve) }

// Meter is a file system that measures its own space. Tests use it to stand in
// for a small disk.
type Meter interface {
	Space(path string) (Space, error)
}

// Of measures the disk that path is on, or will be on once it is created. It
// reports false if the file system cannot tell, as one in memory cannot.
func Of(fsys vfs.FS, path string) (Space, bool) {
	measure := meterOf(fsys)
	if measure == nil {
		return Space{}, false
	}
	for {
		space, err := measure(path)
		parent := filepath.Dir(path)
		if !vfs.Absent(err) || parent == path {
			// Some network and FUSE file systems report a size of zero.
			return space, err == nil && space.Total > 0
		}
		path = parent
	}
}

func meterOf(fsys vfs.FS) func(path string) (Space, error) {
	switch fsys := fsys.(type) {
	case Meter:
		return fsys.Space
	case vfs.Wrapper:
		return meterOf(fsys.Unwrap())
	case vfs.OS:
		return systemSpace
	}
	return nil
}

// Unlimited is what [Spare] returns for a disk that cannot be measured. Adding
// a size to it does not overflow.
const Unlimited = math.MaxInt64 / 2

// Spare returns how many more bytes a cache may write at path without touching
// the disk's reserve. A negative result is how many it should give back.
func Spare(fsys vfs.FS, path string) int64 {
	space, ok := Of(fsys, path)
	if !ok {
		return Unlimited
	}
	return space.Free - space.Reserve()
}
