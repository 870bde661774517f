package blobcache

import (
	"slices"
	"sync"
	"time"

	"github.com/gitkeel/gitkeel/internal/diskspace"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

const (
	// recountAfter is how long a Pool goes on adding to its count before it looks
	// at the disk again, where other processes add and remove copies too.
	recountAfter = 10 * time.Minute

	// trustForEviction is the age beyond which a count is not used to evict.
	trustForEviction = time.Minute

	// maxQueued is how many of the oldest copies a count remembers.
	maxQueued = 1 << 14
)

// Pool is the caches of one or more repositories on one disk. It keeps their sum
// within a limit and out of the disk's reserve, by removing the least recently
// used copies, whichever cache they are in.
//
// The Pool counts the copies on disk when it first needs to, and remembers the
// oldest as a queue to evict from. A copy that is added or read after the count
// is newer than all of those, so the queue stays in the right order.
type Pool struct {
	fs    vfs.FS
	limit int64
	find  func() []string // Lists the cache directories, opened or not.

	mu        sync.Mutex
	dirs      map[string]bool // Those that find listed, and those that were opened.
	searched  time.Time       // When find last ran.
	counted   time.Time       // Zero if used and oldest are not valid.
	used      int64
	oldest    []copyFile // Oldest first.
	reserving int64      // Bytes that are being written.
}

// NewPool returns a Pool of at most limit bytes, or of any size if limit is
// negative. It calls find now and then to learn of caches that nobody has opened.
func NewPool(fsys vfs.FS, limit int64, find func() []string) *Pool {
	if limit < 0 {
		limit = diskspace.Unlimited
	}
	return &Pool{fs: fsys, limit: limit, find: find, dirs: map[string]bool{}}
}

// Cache returns the cache in dir, which has a limit of its own as well. It writes
// through fsys, and makes dir when it is first needed.
func (p *Pool) Cache(fsys vfs.FS, dir string, limit int64) *Cache {
	return &Cache{fs: fsys, dir: dir, limit: limit, pool: p}
}

// Free removes the oldest copies until they add up to the given bytes, or none
// are left. It returns the bytes that it removed.
func (p *Pool) Free(bytes int64) int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.evict(bytes)
}

// MakeRoom is called before real data is written at path by someone who cannot
// ask for space halfway. It removes copies until size bytes fit beside the reserve.
func (p *Pool) MakeRoom(path string, size int64) {
	if lacking := size - diskspace.Spare(p.fs, path); lacking > 0 {
		p.Free(lacking)
	}
}

// ReserveSpare claims room at path for a copy that is kept outside the Pool, if
// the disk has that much to spare. The caller calls done when it has written it.
func (p *Pool) ReserveSpare(path string, size int64) (done func(), ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if size > diskspace.Spare(p.fs, path)-p.reserving {
		return nil, false
	}
	p.reserving += size
	return func() { p.settle(size, false) }, true
}

// reserve makes room for a copy in dir, and reports whether there is any. If so,
// the caller must call settle.
func (p *Pool) reserve(dir string, size int64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.dirs[dir] {
		p.addDir(dir)
	}
	spare := diskspace.Spare(p.fs, dir) - p.reserving
	if p.limit == diskspace.Unlimited && size <= spare {
		p.reserving += size
		return true // Nothing depends on the count, so none is made.
	}

	p.countIfOlder(recountAfter)
	if size > p.room(spare) {
		p.countIfOlder(trustForEviction)
	}
	room := p.room(spare)
	if size > room+p.used {
		// Not even an empty Pool could take it. Only give back what is owed.
		p.evict(-room)
		return false
	}
	if lacking := size - room; p.evict(lacking) < lacking {
		return false
	}
	p.reserving += size
	return true
}

// room returns how many bytes fit without evicting, given what the disk can spare.
func (p *Pool) room(spare int64) int64 { return min(spare, p.limit-p.used-p.reserving) }

// settle ends a reservation, and counts the copy if it was kept.
func (p *Pool) settle(size int64, kept bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.reserving -= size
	if kept {
		p.used += size
	}
}

// addDir takes in a cache that may have appeared since the last count.
func (p *Pool) addDir(dir string) {
	p.dirs[dir] = true
	if copies, _, _ := listCopies(p.fs, dir); len(copies) > 0 {
		// It may be a known one that was renamed, so adding it up would not do.
		p.counted = time.Time{}
	}
}

// uncount is called when a cache has removed a copy by itself.
func (p *Pool) uncount(size int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.used = max(p.used-size, 0)
}

// evict removes the oldest copies until they add up to the given bytes.
func (p *Pool) evict(bytes int64) (freed int64) {
	if bytes <= 0 {
		return 0
	}
	p.countIfOlder(trustForEviction)
	freed = p.evictQueued(bytes)
	// With nothing cached, a full disk would otherwise cost a count for each call.
	for freed < bytes && p.used > 0 {
		p.count()
		more := p.evictQueued(bytes - freed)
		if more == 0 {
			break
		}
		freed += more
	}
	return freed
}

func (p *Pool) evictQueued(bytes int64) (freed int64) {
	for freed < bytes && len(p.oldest) > 0 {
		victim := p.oldest[0]
		p.oldest = p.oldest[1:]
		info, err := p.fs.Stat(victim.path)
		if vfs.Absent(err) {
			// Its repository may have been renamed, and the count is wrong either way.
			p.searched, p.oldest = time.Time{}, nil
			break
		}
		if err != nil || !info.ModTime().Equal(victim.lastUsed) {
			continue
		}
		if p.fs.Remove(victim.path) == nil {
			freed += victim.size
			p.used -= victim.size
		}
	}
	return freed
}

func (p *Pool) countIfOlder(age time.Duration) {
	if time.Since(p.counted) > age {
		p.count()
	}
}

// count adds up the copies on disk, and queues the oldest. It passes over a
// directory that it cannot read.
func (p *Pool) count() {
	if time.Since(p.searched) > recountAfter {
		for _, dir := range p.find() {
			p.dirs[dir] = true
		}
		p.searched = time.Now()
	}
	p.used, p.oldest = 0, nil
	for dir := range p.dirs {
		copies, used, _ := listCopies(p.fs, dir)
		p.used += used
		p.oldest = append(p.oldest, copies...)
		if len(p.oldest) > 2*maxQueued {
			p.keepOldest()
		}
	}
	p.keepOldest()
	p.counted = time.Now()
}

func (p *Pool) keepOldest() {
	sortOldestFirst(p.oldest)
	p.oldest = slices.Clone(p.oldest[:min(len(p.oldest), maxQueued)])
}
