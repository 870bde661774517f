package blobcache

import (
	"context"
	"encoding/binary"
	"io/fs"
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
	abandoned  = time.Hour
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

// evict removes the oldest copies until at most room bytes are used, and goes
// on while it can take whole copies out of the slack.
func (c *Cache) evict(room, slack int64) (used int64, err error) {
	files, used, err := c.scan()
	if err != nil || used <= room {
		return used, err
	}
	slices.SortFunc(files, func(a, b fs.FileInfo) int { return a.ModTime().Compare(b.ModTime()) })
	for _, f := range files {
		if used <= room && used-f.Size() < room-slack {
			break
		}
		if err := c.fs.Remove(filepath.Join(c.dir, f.Name())); err != nil && !vfs.Absent(err) {
			return used, err
		}
		used -= f.Size()
	}
	return used, nil
}

// scan lists the copies, and removes what a dead process was writing.
func (c *Cache) scan() (files []fs.FileInfo, used int64, err error) {
	entries, err := c.fs.ReadDir(c.dir)
	if err != nil && !vfs.Absent(err) {
		return nil, 0, err
	}
	for _, e := range entries {
		info, err := e.Info()
		if vfs.Absent(err) {
			continue
		} else if err != nil {
			return nil, 0, err
		}
		if _, err := object.ParseID(e.Name()); err == nil {
			files, used = append(files, info), used+info.Size()
		} else if strings.HasPrefix(e.Name(), tempPrefix) && time.Since(info.ModTime()) > abandoned {
			_ = c.fs.Remove(filepath.Join(c.dir, e.Name()))
		}
	}
	return files, used, nil
}

// Usage returns how many copies there are and the bytes they take.
func (c *Cache) Usage() (objects int, used int64, err error) {
	files, used, err := c.scan()
	return len(files), used, err
}
