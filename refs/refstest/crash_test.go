package refstest_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

func id(n int) object.ID {
	id, _ := object.ParseID(fmt.Sprintf("%040x", n))
	return id
}

// state gives refs their ids. In a change, the zero ID deletes.
type state map[string]object.ID

func (s state) with(change state) state {
	next := maps.Clone(s)
	maps.Copy(next, change)
	maps.DeleteFunc(next, func(_ string, id object.ID) bool { return id.IsZero() })
	return next
}

// apply makes the change, and takes nil for a compaction.
func (s state) apply(t *testing.T, store gitStore) error {
	if s == nil {
		return store.Compact(t.Context(), nil)
	}
	var tx refs.Transaction
	for name, id := range s {
		tx.Updates = append(tx.Updates, refs.Update{Name: name, New: id, Force: true})
	}
	return store.Apply(t.Context(), tx)
}

func many(count, value int) state {
	s := state{}
	for i := range count {
		s[fmt.Sprintf("refs/pull/%d/head", i)] = id(value)
	}
	return s
}

var script = []state{
	{"refs/heads/a": id(1)},
	{"refs/heads/d/e/f": id(2), "refs/tags/v1": id(2), "refs/pull/1/head": id(2)},
	nil,
	{"refs/heads/a": id(3), "refs/heads/d/e/f": id(3), "refs/pull/1/head": id(3)},
	many(10, 4),
	{"refs/heads/d/e/f": id(0), "refs/tags/v1": id(0), "refs/heads/a": id(5)},
	{"refs/heads/d": id(6), "refs/pull/2/head": id(6)},
	nil,
	many(10, 0),
	{"refs/heads/d": id(0)},
	{"refs/heads/d/e": id(7)},
}

// between fails unless the store holds one of two states, or for each ref one of
// two values if that is all it promises.
func between(t *testing.T, store gitStore, before, after state) state {
	t.Helper()
	got := state{}
	for ref, err := range store.List(t.Context(), "") {
		check(t, err)
		got[ref.Name] = ref.ID
	}
	_, perRef := store.(*refs.Files)
	for _, s := range []state{got, before, after} {
		for name := range s {
			perRef = perRef && (got[name] == before[name] || got[name] == after[name])
		}
	}
	if !perRef && !maps.Equal(got, before) && !maps.Equal(got, after) {
		t.Fatalf("got %v\nwant %v\nor %v", got, before, after)
	}
	return got
}

func TestPowerCuts(t *testing.T) {
	gittest.Heavy(t)
	for name, open := range gitStores {
		t.Run(name, func(t *testing.T) {
			d, luck := vfstest.NewDisk(), rand.New(rand.NewPCG(1, 2))
			store := open(d, t, "git", "git", object.SHA1)
			before, cuts := state{}, 0
			for _, change := range script {
				after := before.with(change)
				cut := func() {
					for _, luck := range []*rand.Rand{nil, luck, luck} {
						left := d.Cut(luck).Disk()
						store := open(left, t, "git", "git", object.SHA1)
						between(t, store, before, after)
						check(t, change.apply(t, store))
						between(t, store, after, after)
						check(t, store.Compact(t.Context(), nil))
						wantNoLitter(t, left, "git")
						cuts++
					}
				}
				d.OnCall(func(c vfstest.Call) error {
					if c.Changes() {
						cut()
					}
					return nil
				})
				check(t, change.apply(t, store))
				before = after
				cut()
			}
			t.Log(cuts, "cuts")
		})
	}
}

func wantNoLitter(t *testing.T, fsys vfs.FS, dir string) {
	entries, err := fsys.ReadDir(dir)
	check(t, err)
	for _, e := range entries {
		if e.IsDir() {
			wantNoLitter(t, fsys, dir+"/"+e.Name())
		} else if strings.HasSuffix(e.Name(), ".lock") || strings.HasSuffix(e.Name(), ".ref") && len(entries) > 2 {
			t.Fatalf("%s holds litter: %v", dir, entries)
		}
	}
}

func TestFaults(t *testing.T) {
	gittest.Heavy(t)
	for name, open := range gitStores {
		t.Run(name, func(t *testing.T) {
			n := 0
			for failCall(t, open, n+1) {
				n++
			}
			t.Log(n, "faults")
		})
	}
}

// failCall runs the script up to its nth call, if it has so many, and fails that.
// The next attempt must work, and be durable.
func failCall(t *testing.T, open opener, n int) bool {
	d := vfstest.NewDisk()
	store := open(d, t, "git", "git", object.SHA1)
	calls, before := 0, state{}
	d.OnCall(func(vfstest.Call) error {
		if calls++; calls == n {
			return syscall.ENOSPC
		}
		return nil
	})
	for _, change := range script {
		after, err := before.with(change), change.apply(t, store)
		if calls < n {
			check(t, err)
			before = after
			continue
		}
		if d.OnCall(nil); err != nil {
			if !errors.Is(err, syscall.ENOSPC) || errors.Is(err, refs.ErrNotFound) {
				t.Fatalf("call %d: %v", n, err)
			}
			between(t, store, before, after)
			check(t, change.apply(t, store))
		}
		between(t, store, after, after)
		between(t, open(d.Cut(nil).Disk(), t, "git", "git", object.SHA1), after, after)
		return true
	}
	return false
}

func TestSyncsDoNotGrowWithRefs(t *testing.T) {
	for name, open := range gitStores {
		d, syncs := vfstest.NewDisk(), 0
		store := open(d, t, "git", "git", object.SHA1)
		check(t, state{"refs/heads/first": id(1)}.apply(t, store))
		d.OnCall(func(c vfstest.Call) error {
			if c.Syncs() {
				syncs++
			}
			return nil
		})
		branches := state{}
		for i := range 1000 {
			branches[fmt.Sprint("refs/heads/", i)] = id(1)
		}
		for _, change := range []state{{"refs/tags/v1": id(1)}, many(1000, 1), branches, many(1000, 2), many(1000, 0)} {
			syncs = 0
			if check(t, change.apply(t, store)); syncs > 4 && len(change) == 1 || syncs > 8 {
				t.Errorf("%s: %d syncs for %d refs", name, syncs, len(change))
			}
		}
	}
}
