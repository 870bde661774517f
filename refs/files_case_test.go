package refs

import (
	"errors"
	"maps"
	"math/rand/v2"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

func openFolding(t *testing.T) *Files {
	fsys := vfstest.FoldCase{FS: vfs.NewMem()}
	check(t, vfs.MkdirAll(fsys, "/git/refs/heads"))
	// With so short a wait, a transaction that waits for its own lock fails.
	s, err := OpenFiles(t.Context(), "/git", object.SHA1, vfs.On(fsys, &FilesOptions{Reflog: ReflogAll, LockTimeout: 1}))
	check(t, err)
	return s
}

func numberedID(n int) object.ID {
	raw := make([]byte, object.SHA1.Size())
	raw[0], raw[1], raw[2] = 1, byte(n>>8), byte(n)
	return object.SHA1.ID(raw)
}

// wantRefs compares the list, and a lookup of each of names, with want.
func wantRefs(t *testing.T, s Store, want map[string]object.ID, names []string) {
	t.Helper()
	listed := map[string]object.ID{}
	for ref, err := range s.List(t.Context(), "") {
		check(t, err)
		listed[ref.Name] = ref.ID
	}
	if !maps.Equal(listed, want) {
		t.Fatalf("listed %v, want %v", listed, want)
	}
	for _, name := range names {
		ref, err := s.Get(t.Context(), name)
		if ref.ID != want[name] || err != nil && !errors.Is(err, ErrNotFound) {
			t.Fatalf("%s is %v, %v; want %v", name, ref.ID, err, want[name])
		}
	}
}

func TestRefsThatDifferInCaseAreCreatedTogether(t *testing.T) {
	for _, pair := range [][2]string{{"Fix", "fix"}, {"Fix/a", "fix/b"}, {"Fix", "fix/a"}, {"Fix/a", "fix"}} {
		s, one, other := openFolding(t), "refs/heads/"+pair[0], "refs/heads/"+pair[1]
		apply(t, s, Update{Name: one, New: numberedID(1)}, Update{Name: other, New: numberedID(2)})
		wantRefs(t, s, map[string]object.ID{one: numberedID(1), other: numberedID(2)}, []string{one, other})
	}
}

func TestRefsThatDifferInCaseStayApart(t *testing.T) {
	names := []string{"refs/heads/Fix", "refs/heads/fix", "refs/heads/FIX", "refs/heads/D/a", "refs/heads/d/a", "refs/heads/d/b"}
	s, want, rng := openFolding(t), map[string]object.ID{}, rand.New(rand.NewPCG(1, 2))
	for step := range 300 {
		var updates []Update
		for _, i := range rng.Perm(len(names))[:1+rng.IntN(2)] {
			u := Update{Name: names[i], Old: want[names[i]], New: numberedID(step*len(names) + i)}
			want[u.Name] = u.New
			if !u.Old.IsZero() && rng.IntN(3) == 0 {
				u.New = object.ID{}
				delete(want, u.Name)
			}
			updates = append(updates, u)
		}
		apply(t, s, updates...)
		if rng.IntN(10) == 0 {
			check(t, s.Compact(t.Context(), nil))
		}
		wantRefs(t, s, want, names)
	}
}
