package blobcache

import (
	"context"
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// The file "usage" spares each put a scan, and is the lock that puts take:
//
//	"GKCU"  version (1 byte)  bytes in use (8, big-endian)  xxhash64 of all that (8)
//
// It may count too much, which only brings the next scan forward.
const (
	usageMagic = "GKCU\x01"
	tempPrefix = "tmp_"

	// abandonedAfter is the age at which a temporary file is taken for a dead process's.
	abandonedAfter = time.Hour
)

// admit makes room for a finished temporary file and renames it into place.
func (c *Cache) admit(ctx context.Context, temp, name string, size int64) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	f, err := c.fs.OpenFile(filepath.Join(c.dir, "usage"), os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := vfs.Lock(ctx, f, true); err != nil {
		return err
	}
	used, ok := readUsage(f)
	if !ok || used+size > c.limit {
		// The slack keeps a full cache from being scanned on every put.
		if used, err = c.evict(c.limit-size, c.limit/16); err != nil {
			return err
		}
	}
	record := binary.BigEndian.AppendUint64([]byte(usageMagic), uint64(used+size))
	if _, err := f.WriteAt(binary.BigEndian.AppendUint64(record, xxhash.Sum64(record)), 0); err != nil {
		return err
	}
	_ = c.fs.Chtimes(temp, time.Now()) // The same fine clock as Get's.
	return c.fs.Rename(temp, name)
}

func readUsage(f vfs.File) (used int64, ok bool) {
	const body = len(usageMagic) + 8
	var record [body + 8]byte
	if n, _ := f.ReadAt(record[:], 0); n < len(record) || string(record[:len(usageMagic)]) != usageMagic {
		return 0, false
	}
	used = int64(binary.BigEndian.Uint64(record[len(usageMagic):]))
	return used, used >= 0 && binary.BigEndian.Uint64(record[body:]) == xxhash.Sum64(record[:body])
}

// evict removes the oldest copies until at most room bytes are used. It then goes
// on while it can take whole copies out of the slack. It returns the bytes in use.
func (c *Cache) evict(room, slack int64) (used int64, err error) {
	copies, used, err := listCopies(c.fs, c.dir)
	if err != nil || used <= room {
		return used, err
	}
	sortOldestFirst(copies)
	for _, victim := range copies {
		if used <= room && used-victim.size < room-slack {
			break
		}
		if err := c.fs.Remove(victim.path); err != nil && !vfs.Absent(err) {
			return used, err
		}
		used -= victim.size
		c.pool.uncount(victim.size)
	}
	return used, nil
}

// copyFile is one cached object on disk.
type copyFile struct {
	path     string
	size     int64
	lastUsed time.Time
}

func sortOldestFirst(copies []copyFile) {
	slices.SortFunc(copies, func(a, b copyFile) int { return a.lastUsed.Compare(b.lastUsed) })
}

// listCopies returns the copies in a cache directory and the sum of their sizes.
// It removes the temporary files of processes that have died.
func listCopies(fsys vfs.FS, dir string) (copies []copyFile, used int64, err error) {
	entries, err := fsys.ReadDir(dir)
	if err != nil && !vfs.Absent(err) {
		return nil, 0, err
	}
	for _, e := range entries {
		info, err := e.Info()
		if vfs.Absent(err) {
			continue
		}
		if err != nil {
			return nil, 0, err
		}
		path := filepath.Join(dir, e.Name())
		if _, err := object.ParseID(e.Name()); err == nil {
			copies = append(copies, copyFile{path, info.Size(), info.ModTime()})
			used += info.Size()
		}
		if strings.HasPrefix(e.Name(), tempPrefix) && time.Since(info.ModTime()) > abandonedAfter {
			_ = fsys.Remove(path)
		}
	}
	return copies, used, nil
}

// Usage returns how many copies there are and the bytes they take.
func (c *Cache) Usage() (objects int, used int64, err error) {
	copies, used, err := listCopies(c.fs, c.dir)
	return len(copies), used, err
}
