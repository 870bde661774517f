package reliability

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// operation is something to interrupt. Running it again finishes it.
type operation struct {
	name string
	run  func(*machine) error
}

func (f *fixture) operations() []operation {
	return []operation{
		{"write", func(m *machine) error {
			_, err := m.repo.WriteBlob(m.ctx, "a.psd", -1, strings.NewReader(written))
			if err == nil {
				_, err = m.repo.WriteBlob(m.ctx, "a.txt", 5, strings.NewReader("loose"))
			}
			return err
		}},
		{"commit", func(m *machine) error {
			if ref, err := m.repo.Ref(m.ctx, main); err != nil || ref.ID != f.ids["third"] {
				return err
			}
			return m.commit(main, "dir/b", "changed", "a.psd", written)
		}},
		{"push", func(m *machine) error {
			return m.push(f.packs["plain"], tips{main: f.ids["plain"], "refs/heads/a/b": f.ids["plain"], side: {}})
		}},
		{"routed push", func(m *machine) error { return m.push(f.packs["routed"], tips{main: f.ids["routed"]}) }},
		{"fetch", func(m *machine) error {
			opts := &wire.FetchOptions{Refspecs: []string{"plain:" + main, "routed:refs/remotes/origin/routed"}}
			opts.OpenLocal = func(ctx context.Context, _ string) (*storage.Repository, error) {
				return storage.Open(ctx, repoDir, vfs.On(f.remote, &storage.Options{}))
			}
			_, err := wire.Fetch(m.ctx, m.repo, "file:///"+repoDir, opts)
			return err
		}},
		{"transaction", func(m *machine) error {
			return m.repo.UpdateRefs(m.ctx, refs.Transaction{Updates: []refs.Update{
				{Name: main, New: f.ids["second"], Force: true},
				{Name: side, New: f.ids["third"], Force: true},
				{Name: "refs/heads/a/b", New: f.ids["first"], Force: true},
				{Name: tag, Force: true},
			}})
		}},
		{"offload", func(m *machine) error {
			_, err := m.repo.Offload(m.ctx, nil)
			return err
		}},
		{"restore", func(m *machine) error {
			_, err := m.repo.Restore(m.ctx, nil)
			return err
		}},
		{"gc", func(m *machine) error {
			_, err := m.repo.GC(m.ctx, nil)
			return err
		}},
		{"pruning gc", func(m *machine) error {
			_, err := m.repo.GC(m.ctx, &storage.GCOptions{Full: true, Prune: "now"})
			return err
		}},
	}
}

// trial is an operation on a store, and what it does when nothing goes wrong.
type trial struct {
	operation
	store string
	start vfstest.Image

	before, after tips
	kept, added   []object.ID

	verified map[state]bool
}

func newTrial(t *testing.T, op operation, store string, start vfstest.Image) *trial {
	tr := &trial{operation: op, store: store, start: start, verified: map[state]bool{}}
	m, err := boot(t, start.Disk(), store)
	defer m.stop()
	check(t, err)
	old := m.objects()
	tr.before = must(m.tips())
	check(t, op.run(m))
	tr.after = must(m.tips())
	for _, id := range m.objects() {
		if slices.Contains(old, id) {
			tr.kept = append(tr.kept, id)
		} else {
			tr.added = append(tr.added, id)
		}
	}
	if lost := slices.DeleteFunc(old, func(id object.ID) bool { return slices.Contains(tr.kept, id) || id == blobID(garbage) }); len(lost) > 0 {
		t.Fatalf("lost %v", lost)
	}
	return tr
}

func everyTrial(_, _ string) bool { return true }

// eachTrial runs a subtest for each operation on each store, if it is wanted.
func eachTrial(t *testing.T, wanted func(store, operation string) bool, test func(*testing.T, *trial)) {
	f := newFixture(t)
	for _, store := range stores {
		start := f.image(t, store)
		for _, op := range f.operations() {
			if wanted(store, op.name) {
				t.Run(store+"/"+op.name, func(t *testing.T) {
					t.Parallel()
					test(t, newTrial(t, op, store, start))
				})
			}
		}
	}
}

// verify returns what is wrong with a repository in which the operation has been
// begun, or if done, acknowledged.
func (tr *trial) verify(m *machine, done bool) error {
	got, err := m.tips()
	switch {
	case err != nil:
		return err
	case got.is(tr.after):
	case done:
		return fmt.Errorf("acknowledged refs are lost: got %v, want %v", got, tr.after)
	case got.is(tr.before), tr.store == "files" && got.between(tr.before, tr.after):
	default:
		return fmt.Errorf("the transaction is torn: got %v, want %v or %v", got, tr.before, tr.after)
	}
	if done {
		err = m.read(tr.added)
	}
	return errors.Join(err, m.read(tr.kept), fsck(m.ctx, m.repo))
}

// finish runs the operation again, which must work with no repair. Then a power
// cut must leave a sound repository that has the refs which this run moved.
func (tr *trial) finish(t *testing.T, m *machine) error {
	seen, err := m.tips()
	if err == nil {
		err = tr.run(m)
	}
	if err != nil {
		return fmt.Errorf("the next attempt: %w", err)
	} else if got, err := m.tips(); !got.is(tr.after) {
		return fmt.Errorf("the next attempt left %v: %w", got, err)
	}
	return tr.restart(t, cut{m.disk.Cut(nil), "after the next attempt", seen.is(tr.before)}, nil)
}

// sampled reports whether the nth of some things is one to try.
func sampled(t *testing.T, n int) bool { return (n+len(t.Name()))%stride == 0 }
