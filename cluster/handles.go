package cluster

import (
	"container/list"
	"sync"

	"github.com/gitkeel/gitkeel/cluster/internal/store"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
)

// handle is an open repository.
type handle struct {
	*storage.Repository
	home *store.Repo
	fsys vfs.FS // Shows its config.

	name  string // What it was last opened as.
	users int
	place *list.Element
}

func (h *handle) close() {
	if err := h.Close(); err != nil {
		h.Logger().Warn("closing a repository failed", "repo", h.name, "error", err)
	}
	_ = vfs.RemoveAll(h.fsys, h.Dir()) // What stays, the next process removes.
}

// handles holds every repository that is in use, and a bounded number that are not.
type handles struct {
	maxIdle int

	mu     sync.Mutex
	byID   map[store.ID]*handle // Nil once closed.
	byName map[string]*handle   // Only a guess: other nodes rename.
	idle   list.List            // Least recently used first.
}

func (s *handles) init(maxIdle int) {
	s.maxIdle, s.byID, s.byName = maxIdle, map[store.ID]*handle{}, map[string]*handle{}
}

// guess returns the repository that last had a name here, or nil.
func (s *handles) guess(name string) *store.Repo {
	s.mu.Lock()
	defer s.mu.Unlock()
	if h := s.byName[name]; h != nil {
		return h.home
	}
	return nil
}

// use takes the handle with an id. If there is none it takes fresh, which may be nil.
func (s *handles) use(id store.ID, name string, fresh *handle) *handle {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.byID[id]
	if h == nil {
		if h = fresh; h == nil {
			return nil
		} else if s.byID != nil {
			s.byID[id] = h
		}
	}
	if h.place != nil {
		s.idle.Remove(h.place)
	}
	s.unname(h)
	s.byName[name], h.name, h.place = h, name, nil
	h.users++
	return h
}

func (s *handles) unname(h *handle) {
	if s.byName[h.name] == h {
		delete(s.byName, h.name)
	}
}

// release ends a use. A stale handle is not used again.
func (s *handles) release(h *handle, stale bool) {
	s.mu.Lock()
	if stale && s.byID[h.home.ID] == h {
		delete(s.byID, h.home.ID)
	}
	h.users--
	doomed := h.users == 0 && s.byID[h.home.ID] != h
	if doomed {
		s.unname(h)
	} else if h.users == 0 {
		h.place = s.idle.PushBack(h)
	}
	crowded := s.idle.Len() > s.maxIdle
	s.mu.Unlock()
	if doomed {
		h.close()
	} else if crowded {
		s.closeOldest()
	}
}

// closeOldest closes an idle repository, and reports whether there was one.
func (s *handles) closeOldest() bool {
	s.mu.Lock()
	if s.idle.Len() == 0 {
		s.mu.Unlock()
		return false
	}
	h := s.idle.Remove(s.idle.Front()).(*handle)
	delete(s.byID, h.home.ID)
	s.unname(h)
	s.mu.Unlock()
	h.close()
	return true
}

// close closes the idle repositories now, and the others when they are released.
func (s *handles) close() {
	s.mu.Lock()
	s.byID = nil
	s.mu.Unlock()
	for s.closeOldest() {
	}
}
