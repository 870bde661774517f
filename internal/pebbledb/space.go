package pebbledb

import (
	"fmt"
	"math"
	"math/rand/v2"
	"sync"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	// reserveFile holds space and nothing else. Its content is never read, and
	// it is made again if it is missing.
	reserveFile = "RESERVE"

	// maxReserve is the reserve's size on all but the smallest disks.
	maxReserve = 16 << 20

	// slack is the space that the reserve leaves free when it cannot have its
	// whole size, so that small files can still be written.
	slack = 256 << 10

	// ampleSpace is the free space above which nothing is done to save any.
	ampleSpace = 256 << 20

	// refillDelay lets a run of deletions use the reserve's room without making
	// the file again after each one.
	refillDelay = time.Second
)

// A reserve is a file that holds disk space for deletions. To delete, Pebble
// must first write: it recovers from its log, logs the deletion, and compacts.
// Refusing writes early would not keep room for that, because other programs
// can fill the disk too.
type reserve struct {
	*directory
	size uint64 // Zero if the file system does not tell its free space.

	mu     sync.Mutex
	whole  bool // The file has its full size.
	lent   bool // The file was removed for deletions, and has not been made again.
	timer  *time.Timer
	closed bool

	deletions int // How many are running.
}

func newReserve(dir *directory) *reserve {
	r := &reserve{directory: dir}
	if usage, err := dir.fs.GetDiskUsage(dir.dir); err == nil {
		r.size = min(maxReserve, usage.TotalBytes/5)
	}
	return r
}

// maxMemTableSize keeps the memtables small enough for the reserve's room to
// take all of them, which a recovery needs.
func (r *reserve) maxMemTableSize() uint64 {
	if r.size == 0 {
		return math.MaxUint64
	}
	return max(r.size/4, 64<<10)
}

// margin is the free space, beside the reserve, below which writes are refused.
// It is for flushing the memtables.
func (r *reserve) margin() uint64 { return r.size / 2 }

// freeSpace returns the bytes that are free, or a huge number if that is unknown.
func (r *reserve) freeSpace() uint64 {
	const unknown = 1 << 62
	if r.size == 0 {
		return unknown
	}
	usage, err := r.fs.GetDiskUsage(r.dir)
	if err != nil {
		return unknown
	}
	return usage.AvailBytes
}

// shortOfSpace reports whether space is worth extra work.
func (r *reserve) shortOfSpace() bool { return r.freeSpace() < ampleSpace }

// nearlyFull reports whether Pebble may lack the room for a flush or a small
// compaction.
func (r *reserve) nearlyFull() bool { return r.freeSpace() < r.size }

// checkRoom fails unless the reserve is whole and the margin is free too.
func (r *reserve) checkRoom() error {
	if r.size == 0 {
		return nil
	}
	r.mu.Lock()
	err := r.grow()
	whole := r.whole || r.closed
	r.mu.Unlock()
	if err != nil {
		return err
	}
	if free := r.freeSpace(); !whole || free < r.margin() {
		return fmt.Errorf("%w: %d KiB are free, and the last %d KiB are kept so that deleting works",
			syscall.ENOSPC, free>>10, (r.size+r.margin())>>10)
	}
	return nil
}

// release removes the file, so that a deletion can use its room.
func (r *reserve) release() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.size == 0 || r.closed || r.lent {
		return
	}
	r.whole, r.lent = false, true
	_ = r.fs.Remove(r.path(reserveFile)) // The deletion may find room even so.
}

// refill takes as much of the reserve as the disk allows.
func (r *reserve) refill() {
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = r.grow() // The next write tries again, and reports the error.
}

// beginDeletion keeps a released reserve from being taken back until endDeletion.
func (r *reserve) beginDeletion() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.deletions++
}

// endDeletion has a released reserve taken back once deletions have paused,
// before another program uses its room.
func (r *reserve) endDeletion() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.deletions--
	if !r.lent || r.closed {
		return
	}
	if r.timer == nil {
		r.timer = time.AfterFunc(refillDelay, r.refill)
	}
	r.timer.Reset(refillDelay)
}

// close takes a released reserve back, for the database's next user.
func (r *reserve) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.timer != nil {
		r.timer.Stop()
	}
	if r.lent {
		_ = r.grow()
	}
	r.closed = true
}

// grow brings the file as near to its full size as the disk allows. The caller
// holds mu.
func (r *reserve) grow() error {
	if r.size == 0 || r.whole || r.closed {
		return nil
	}
	if r.lent && r.deletions > 0 && r.freeSpace() < r.size+r.margin() {
		return nil // A write that will be refused anyway must not take a deletion's room.
	}
	r.lent = false
	f, err := r.fs.OpenReadWrite(r.path(reserveFile), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	held := uint64(info.Size())
	target := min(r.size, held+max(r.freeSpace(), slack)-slack)
	// Allocating starts at zero, because a copy of the file may have holes.
	err = allocate(f, int64(target))
	if err != nil && !isNoSpace(err) {
		err = writeNoise(f, int64(held), int64(target))
	}
	r.whole = err == nil && target == r.size
	return err
}

// writeNoise fills part of a file with bytes that no file system can compress.
func writeNoise(f vfs.File, from, to int64) error {
	if from >= to {
		return nil
	}
	noise := rand.NewChaCha8([32]byte{})
	buf := make([]byte, 256<<10)
	for offset := from; offset < to; offset += int64(len(buf)) {
		_, _ = noise.Read(buf)
		if _, err := f.WriteAt(buf[:min(int64(len(buf)), to-offset)], offset); err != nil {
			return err
		}
	}
	return f.Sync()
}
