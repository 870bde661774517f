package storage

import (
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/gitkeel/gitkeel/internal/diskspace"
	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage/internal/odb/blobcache"
)

// BlobCaches is one total for the caches of external blobs that repositories on
// one disk keep. The blobs that were least recently read go first, whichever
// repository they are in. Each cache also keeps to its own odb.NAME.cacheSize.
//
// With or without a total, no cache grows into the last tenth of its disk, or the
// last 4 GiB if that is less. A repository's write that meets a full disk removes
// cached blobs and goes on. Blobs that are cached as loose objects, because
// cacheSize is unset, are never removed and do not count towards the total.
//
// Make one with [NewBlobCaches]. The zero value sets no total.
type BlobCaches struct {
	pool func() *blobcache.Pool

	fsSlot
}

// NewBlobCaches returns a total of size bytes, for [Options.BlobCaches]. A negative
// size is no limit. The caches of all repositories in or below the directory root
// count, even if nobody opens them. With an empty root, a cache counts from when
// it is first written to.
func NewBlobCaches(root string, size int64) *BlobCaches {
	c := new(BlobCaches)
	find := func() []string {
		// Repositories know their directories by the real path.
		realRoot, err := vfs.In(c).RealPath(root)
		if root == "" || err != nil {
			return nil
		}
		return blobCachesBelow(vfs.In(c), realRoot)
	}
	c.pool = sync.OnceValue(func() *blobcache.Pool { return blobcache.NewPool(vfs.In(c), size, find) })
	return c
}

// Free removes cached blobs until they add up to at least the given bytes, or none
// are left, and returns the bytes that it removed. It is for a program whose own
// writes have met a full disk.
func (c *BlobCaches) Free(bytes int64) int64 {
	if c.pool == nil {
		return 0
	}
	return c.pool().Free(bytes)
}

// joinBlobCaches lets the repository's writes take the space of cached blobs: those
// of Options.BlobCaches, or else its own.
func (s *shared) joinBlobCaches() {
	if s.opts.BlobCaches == nil || s.opts.BlobCaches.pool == nil {
		fsys := s.fs
		own := func() []string { return blobCachesOf(fsys, s.path()) }
		pool := blobcache.NewPool(fsys, -1, own)
		s.opts.BlobCaches = &BlobCaches{pool: func() *blobcache.Pool { return pool }}
	}
	plain := s.fs
	s.fs = diskspace.Yielding(plain, func(path string, bytes int64) bool {
		if s.opts.BlobCaches.Free(bytes) > 0 {
			return true
		}
		return freesSpace(path) && releaseReserve(plain, s.layout.Home())
	})
}

// freesSpace reports whether a file is one that gc, prune or the deletion of a ref must
// write before it can free any space. Temporary names contain the final one.
func freesSpace(path string) bool {
	return slices.ContainsFunc([]string{"gc.pid", "maintenance", "packed-refs", "marks-"}, func(name string) bool {
		return strings.Contains(filepath.Base(path), name)
	})
}

// releaseReserve gives up the space that the server's root above a repository holds
// back for a full disk. It reports whether there was any.
func releaseReserve(fsys vfs.FS, home string) bool {
	rootFolder, _ := storeid.FindRootFolder(fsys, home) // Without one, the write just fails.
	return rootFolder != "" && fsys.Remove(filepath.Join(rootFolder, storeid.ReserveFile)) == nil
}

// blobCacheDir returns the directory that holds a repository's blob caches.
func blobCacheDir(gitDir string) string { return filepath.Join(gitDir, "gitkeel", "cache") }

// blobCachesOf lists the cache directories of one repository.
func blobCachesOf(fsys vfs.FS, gitDir string) (caches []string) {
	parent := blobCacheDir(gitDir)
	entries, _ := fsys.ReadDir(parent) // What cannot be listed cannot be evicted either.
	for _, e := range entries {
		if e.IsDir() {
			caches = append(caches, filepath.Join(parent, e.Name()))
		}
	}
	return caches
}

// blobCachesBelow lists the cache directories of the repositories in or below dir.
// It follows no symbolic link, and looks neither into work trees nor for one
// repository inside another.
func blobCachesBelow(fsys vfs.FS, dir string) (caches []string) {
	for _, gitDir := range []string{dir, filepath.Join(dir, ".git")} {
		if head, err := fsys.Lstat(filepath.Join(gitDir, "HEAD")); err == nil && !head.IsDir() {
			return blobCachesOf(fsys, gitDir)
		}
	}
	entries, _ := fsys.ReadDir(dir)
	for _, e := range entries {
		if e.IsDir() {
			caches = append(caches, blobCachesBelow(fsys, filepath.Join(dir, e.Name()))...)
		}
	}
	return caches
}
