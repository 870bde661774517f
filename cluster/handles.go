package cluster

import (
	"sync"

	"github.com/gitkeel/gitkeel/cluster/internal/store"
	"github.com/gitkeel/gitkeel/internal/handles"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
)

// handle is an open repository.
type handle struct {
	*storage.Repository
	home *store.Repo
	fsys vfs.FS

	// The mutex of openRepos guards these.
	name   string // What it was last opened as.
	cached *handles.Handle[store.ID, *handle]
}

func (h *handle) close() {
	if err := h.Close(); err != nil {
		h.Logger().Warn("closing a repository failed", "repo", h.name, "error", err)
	}
	_ = vfs.RemoveAll(h.fsys, h.Dir()) // What stays, the next process removes.
}

// openRepos keeps a node's repositories open between requests. It holds them by id,
// because other nodes rename them, and remembers their names only as a guess.
type openRepos struct {
	byID *handles.Cache[store.ID, *handle]

	mu     sync.Mutex
	byName map[string]*handle
}

// init returns the file system that the node must use, so that its files count
// towards the process's descriptors.
func (s *openRepos) init(fsys vfs.FS, maxIdle int) vfs.FS {
	budget := handles.NewBudget(handles.SystemLimits())
	s.byName = map[string]*handle{}
	s.byID = handles.NewCache[store.ID](budget, maxIdle, func(h *handle) error {
		s.mu.Lock()
		s.forgetName(h)
		s.mu.Unlock()
		h.close()
		return nil
	})
	return budget.FS(fsys)
}

// guess returns the repository that last had a name here, or nil.
func (s *openRepos) guess(name string) *store.Repo {
	s.mu.Lock()
	defer s.mu.Unlock()
	if h := s.byName[name]; h != nil {
		return h.home
	}
	return nil
}

// use starts a use of the repository with an id, or returns nil if it is not open.
func (s *openRepos) use(id store.ID, name string) *handle {
	return s.remember(s.byID.Use(id), name)
}

// add takes over a repository that has just been opened, and starts a use of it or
// of one that another request added first. It returns nil if the node is closed.
func (s *openRepos) add(fresh *handle, name string) *handle {
	return s.remember(s.byID.Add(fresh.home.ID, fresh), name)
}

// remember notes the name that a repository is used under. It passes nil through.
func (s *openRepos) remember(cached *handles.Handle[store.ID, *handle], name string) *handle {
	if cached == nil {
		return nil
	}
	h := cached.Value
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forgetName(h)
	s.byName[name] = h
	h.name, h.cached = name, cached
	return h
}

func (s *openRepos) forgetName(h *handle) {
	if s.byName[h.name] == h {
		delete(s.byName, h.name)
	}
}

// release ends a use. A stale repository is not used again.
func (s *openRepos) release(h *handle, stale bool) {
	s.mu.Lock()
	cached := h.cached
	s.mu.Unlock()
	if stale {
		cached.Retire()
	} else {
		cached.Release()
	}
}

// closeOldest closes an idle repository, and reports whether there was one.
func (s *openRepos) closeOldest() bool { return s.byID.CloseOldest() }

// close closes the idle repositories now, and the others when they are released.
func (s *openRepos) close() {
	_ = s.byID.Close() // Each failure has been logged.
}
