package refs

import (
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/internal/lockfile"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

// On a file system that ignores letter case, the refs "Fix" and "fix" have one
// path between them, and so do the directories of "Fix/a" and "fix/b". Three rules
// keep such refs apart:
//
//   - A loose file belongs only to the ref that is spelled as its directory lists it.
//   - Refs with one path share one lock.
//   - A transaction that would write to a path with another spelling puts its refs
//     in packed-refs, where names are compared byte by byte.

// caseProbe finds out, once, whether a git directory's file system ignores case.
type caseProbe struct {
	fsys    vfs.FS
	dir     string
	ignores atomic.Pointer[bool] // Nil until known.
}

func (p *caseProbe) ignored() (bool, error) {
	if known := p.ignores.Load(); known != nil {
		return *known, nil
	}
	lower, err := p.fsys.Stat(filepath.Join(p.dir, "refs"))
	if vfs.Absent(err) {
		return false, nil // There is no loose ref to mistake yet.
	}
	if err != nil {
		return false, err
	}
	upper, err := p.fsys.Stat(filepath.Join(p.dir, "REFS"))
	if err != nil && !vfs.Absent(err) {
		return false, err
	}
	ignores := err == nil && vfs.SameFile(lower, upper)
	p.ignores.Store(&ignores)
	return ignores, nil
}

// spelling compares names with directory listings. It lists each directory once, so
// it serves one call or one transaction, and costs nothing where case matters.
type spelling struct {
	probe    *caseProbe
	listings map[string][]string // The sorted entries of each directory.
}

func (s *Files) newSpelling() *spelling { return &spelling{probe: s.letterCase} }

// differs reports whether some part of name, which is relative to root, leads to a
// file or directory that is spelled in another case.
func (s *spelling) differs(root, name string) (bool, error) {
	if ignored, err := s.probe.ignored(); !ignored {
		return false, err
	}
	dir := root
	for part := range strings.SplitSeq(name, "/") {
		entries, err := s.list(dir)
		if err != nil {
			return false, err
		}
		if _, exact := slices.BinarySearch(entries, part); !exact {
			return slices.ContainsFunc(entries, func(entry string) bool { return strings.EqualFold(entry, part) }), nil
		}
		dir = filepath.Join(dir, part)
	}
	return false, nil
}

func (s *spelling) list(dir string) ([]string, error) {
	if names, ok := s.listings[dir]; ok {
		return names, nil
	}
	entries, err := s.probe.fsys.ReadDir(dir)
	if err != nil && !noFile(err) {
		return nil, err
	}
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	if s.listings == nil {
		s.listings = map[string][]string{}
	}
	s.listings[dir] = names
	return names, nil
}

// readSpelled is readLoose for a name that did not come from a directory listing.
// It does not take the file of a ref with another spelling for this one's.
func (s *Files) readSpelled(name string, spelling *spelling) (ref Ref, found bool, err error) {
	ref, found, err = s.readLoose(name)
	if !found {
		return ref, false, err
	}
	if differs, err := spelling.differs(s.root(name), name); differs || err != nil {
		return Ref{}, false, err
	}
	return ref, true, err
}

// holdsUnderOtherSpelling reports whether the lock of path is held already, for a
// name that differs only in case. Waiting for that lock would be waiting for ourselves.
func (l *refLocks) holdsUnderOtherSpelling(path string) (bool, error) {
	if ignored, err := l.letterCase.ignored(); !ignored {
		return false, err
	}
	return l.set.Holds(path)
}

// sharesPath reports whether a locked ref's loose file would be another ref's too,
// or would be listed under another name.
func (t *filesTx) sharesPath(name string) (bool, error) {
	if differs, err := t.spelling.differs(t.root(name), name+lockfile.Suffix); differs || err != nil {
		return differs, err
	}
	return t.spelling.differs(t.root(name), name)
}

// logIsBlocked reports whether the reflogs of refs with another spelling are in the
// way of this one's, as a directory where it needs a file or the reverse. It then
// gets no entry. Two refs whose reflogs have one path both append to it, as in git.
func (t *filesTx) logIsBlocked(name string) (bool, error) {
	if ignored, err := t.letterCase.ignored(); !ignored {
		return false, err
	}
	for path := t.logPath(name); path != t.logRoot(name); path = filepath.Dir(path) {
		info, err := t.fsys.Stat(path)
		if noFile(err) {
			continue
		}
		if err != nil {
			return false, err
		}
		if wantsDir := path != t.logPath(name); info.IsDir() == wantsDir {
			return false, nil
		}
		return t.newSpelling().differs(t.logRoot(name), name)
	}
	return false, nil
}
