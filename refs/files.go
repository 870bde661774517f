package refs

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/internal/refroots"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs/internal/layout"
	"github.com/gitkeel/gitkeel/refs/internal/watch"
)

// FilesOptions adjusts [OpenFiles].
type FilesOptions struct {
	// CommonDir is the main git directory, if this is a linked work tree's.
	CommonDir string

	Reflog ReflogPolicy

	// LockTimeout is how long to wait for a lock of git's: one second if zero.
	// The store waits ten times as long for a lock that a running gitkeel holds.
	LockTimeout time.Duration

	fsSlot
}

// fsSlot lets other packages of this module choose the file system.
type fsSlot = vfs.Slot

// Files is a [Store] in git's usual format: a file per ref, over the sorted list
// in packed-refs. It may share a repository with other processes and with git.
//
// A transaction is atomic to other writers, and durable once Apply has returned.
// It is not atomic to readers, nor across a crash or an I/O error: as with git,
// each of its refs then has either its old value or its new one, and a reflog
// may list a move that did not happen. Readers can see a value just before it is
// durable. Locks left by a dead gitkeel are taken over; git's never are.
//
// A transaction that writes many refs puts them in packed-refs, at the cost of a
// few syncs in all. It does not sync the reflog entries of the refs it creates.
//
// Names that differ only in letter case are different refs on any file system.
// Where they would share a file, they are kept in packed-refs.
type Files struct {
	fsys      vfs.FS
	format    object.Format
	gitDir    string
	commonDir string
	reflog    ReflogPolicy
	wait      time.Duration

	packedPath string // With symbolic links followed: repositories may share the file through one.
	packed     *watch.File[*packed]
	letterCase *caseProbe
}

// OpenFiles returns the store in a git directory. It reads nothing yet.
func OpenFiles(ctx context.Context, gitDir string, f object.Format, opts *FilesOptions) (*Files, error) {
	opts = cmp.Or(opts, &FilesOptions{})
	s := &Files{
		fsys:      vfs.In(opts),
		format:    f,
		gitDir:    filepath.Clean(gitDir),
		commonDir: filepath.Clean(cmp.Or(opts.CommonDir, gitDir)),
		reflog:    opts.Reflog,
		wait:      cmp.Or(opts.LockTimeout, layout.LockTimeout),
	}
	s.letterCase = &caseProbe{fsys: s.fsys, dir: s.commonDir}
	if _, err := s.fsys.Stat(s.gitDir); err != nil {
		return nil, err
	}
	var err error
	if s.packedPath, err = vfs.Follow(s.fsys, filepath.Join(s.commonDir, "packed-refs")); err != nil {
		return nil, err
	}
	s.packed = watch.New(s.fsys, s.packedPath, func(data []byte) (*packed, func(), error) {
		p, err := parsePacked(s.packedPath, f, data)
		return p, nil, err
	})
	return s, nil
}

// Close frees the store's memory, once the calls in progress have ended.
func (s *Files) Close() error {
	s.packed.Close()
	return nil
}

// Get implements [Reader].
func (s *Files) Get(ctx context.Context, name string) (Ref, error) {
	if name == refroots.Query {
		return Ref{}, &refroots.Answer{NotFound: notFound(name), List: s.Roots}
	}
	ref, _, err := s.get(ctx, name, s.newSpelling())
	return ref, err
}

// get also reports whether the answer came from a loose file.
//
// Whoever packs a ref writes packed-refs before removing the loose file, so
// looking in the opposite order cannot miss it.
func (s *Files) get(ctx context.Context, name string, spelling *spelling) (ref Ref, loose bool, err error) {
	if nameFault(name) != "" {
		return Ref{}, false, notFound(name)
	}
	for ctx.Err() == nil {
		before := s.packed.Last()
		if ref, loose, err = s.readSpelled(name, spelling); loose || err != nil {
			return ref, loose, err
		}
		v, err := s.packed.Current()
		if err != nil {
			return Ref{}, false, err
		}
		if v == before {
			defer v.Release()
			ref, err = v.Value.get(name)
			return ref, false, err
		}
		// packed-refs has changed since before the loose file was looked for. A loose
		// file made meanwhile may override this version's value, so look again.
		v.Release()
	}
	return Ref{}, false, ctx.Err()
}

// List implements [Reader]. Each ref has a value that it had during the call.
func (s *Files) List(ctx context.Context, prefix string) iter.Seq2[Ref, error] {
	return func(yield func(Ref, error) bool) {
		if prefix, ok := layout.ListPrefix(prefix); ok {
			if err := s.list(ctx, prefix, yield); err != nil {
				yield(Ref{}, err)
			}
		}
	}
}

func (s *Files) list(ctx context.Context, prefix string, yield func(Ref, error) bool) error {
	loose, v, err := s.looseAndPacked(ctx, prefix)
	if err != nil {
		return err
	}
	defer v.Release()
	p := v.Value
	pos, _, err := p.search(0, prefix)
	if err != nil {
		return err
	}
	for pos < len(p.data) {
		var next listed
		next.Ref, pos, err = p.at(pos)
		if err != nil || ctx.Err() != nil {
			return errors.Join(err, ctx.Err())
		}
		if !strings.HasPrefix(next.Name, prefix) {
			break
		}
		for ; len(loose) > 0 && loose[0].Name < next.Name; loose = loose[1:] {
			if !yield(loose[0].Ref, loose[0].err) {
				return nil
			}
		}
		if len(loose) > 0 && loose[0].Name == next.Name {
			next, loose = loose[0], loose[1:]
		} else if err := p.check(next.Ref); err != nil {
			next = listed{Ref{Name: next.Name}, err}
		}
		if !yield(next.Ref, next.err) {
			return nil
		}
	}
	for _, l := range loose {
		if !yield(l.Ref, l.err) {
			break
		}
	}
	return nil
}

// looseAndPacked returns the loose refs, and the version of packed-refs that has the
// others. Like get, it reads the loose refs again if packed-refs changes meanwhile.
// It does so only once, so that a long list ends however often packed-refs changes.
// The caller releases the version.
func (s *Files) looseAndPacked(ctx context.Context, prefix string) ([]listed, *watch.Version[*packed], error) {
	before, err := s.packed.Current()
	if err != nil {
		return nil, nil, err
	}
	defer before.Release()
	loose, err := s.listLoose(ctx, prefix)
	if err != nil {
		return nil, nil, err
	}
	v, err := s.packed.Current()
	if err != nil || v == before {
		return loose, v, err
	}
	later, err := s.listLoose(ctx, prefix)
	if err != nil {
		v.Release()
		return nil, nil, err
	}
	loose = append(later, loose...)
	slices.SortStableFunc(loose, byName)
	return slices.CompactFunc(loose, func(a, b listed) bool { return a.Name == b.Name }), v, nil
}
