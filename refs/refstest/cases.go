package refstest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/refs"
)

const (
	a = "refs/heads/a"
	b = "refs/heads/b"
)

func testEmpty(x *fixture) {
	x.apply()
	x.wantNames("")
	for _, name := range []string{"HEAD", a, "refs/heads", "refs", "", "config", "../x", "refs/heads/" + strings.Repeat("x", 300)} {
		x.want(name, 0)
	}
}

func testCompareAndSwap(x *fixture) {
	x.refused(refs.ErrConflict, x.swap(a, 1, 2))
	x.apply(x.swap(a, 0, 1))
	x.refused(refs.ErrConflict, x.swap(a, 0, 2))
	x.refused(refs.ErrConflict, x.swap(a, 2, 3))
	x.refused(refs.ErrConflict, x.swap(a, 2, 0))
	x.refused(refs.ErrConflict, x.swap(a, 0, 0))
	x.apply(x.swap(a, 1, 1))
	x.apply(x.swap(a, 1, 2))
	x.want(a, 2)
	x.apply(x.force(a, 3))
	x.want(a, 3)
	x.apply(x.swap(a, 3, 0))
	x.want(a, 0)
	x.apply(x.force(a, 0), x.swap(b, 0, 0))
	x.wantNames("")
}

func testVerify(x *fixture) {
	verify := func(name string, old int) refs.Update {
		return refs.Update{Name: name, Old: x.id(old), New: x.id(9), Verify: true}
	}
	x.apply(x.swap(a, 0, 1))
	x.apply(verify(a, 1), verify(b, 0))
	x.refused(refs.ErrConflict, x.swap(b, 0, 1), verify(a, 2))
	x.refused(refs.ErrConflict, verify(a, 0))
	x.want(a, 1)
	x.want(b, 0)
}

func testAllOrNothing(x *fixture) {
	x.apply(x.swap(a, 0, 1), x.swap(b, 0, 1))
	x.refused(refs.ErrConflict, x.swap(a, 1, 0), x.swap("refs/tags/new", 0, 1), x.swap(b, 2, 3))
	x.refused(refs.ErrConflict, append(x.filler("fill"), x.swap(b, 2, 3))...)
	updates := []refs.Update{x.swap(b, 1, 2), x.swap(a, 1, 0)}
	x.apply(updates...)
	x.want(a, 0)
	x.want(b, 2)
	if updates[0].Name != b {
		x.Error("Apply reordered the caller's updates")
	}
}

func testSymbolic(x *fixture) {
	x.apply(refs.Update{Name: "HEAD", Target: b}, refs.Update{Name: b, Target: a})
	if ref, err := refs.Resolve(x.Context(), x.store, "HEAD"); ref.Name != a || !errors.Is(err, refs.ErrNotFound) {
		x.Errorf("Resolve of an unborn branch = %v, %v", ref, err)
	}
	x.apply(x.swap(a, 0, 1))
	if ref, err := refs.Resolve(x.Context(), x.store, "HEAD"); err != nil || ref.Name != a || ref.ID != x.id(1) {
		x.Errorf("Resolve = %v, %v", ref, err)
	}
	if list := x.list(b); !slices.Equal(list, []refs.Ref{{Name: b, Target: a}}) {
		x.Errorf("List = %v", list)
	}
	x.refused(refs.ErrConflict, x.swap(b, 0, 2))
	x.refused(refs.ErrConflict, x.swap(b, 1, 2))
	x.apply(x.force("HEAD", 2), x.force(b, 0))
	x.want("HEAD", 2)
	x.want(a, 1)
	x.wantNames("", a)

	x.apply(refs.Update{Name: a, Target: a, Old: x.id(1)})
	if _, err := refs.Resolve(x.Context(), x.store, a); err == nil || errors.Is(err, refs.ErrNotFound) {
		x.Errorf("Resolve of a loop: %v", err)
	}
}

// testPeeled lets a store forget what a ref peels to, but never get it wrong.
func testPeeled(x *fixture) {
	const tag = "refs/tags/v1"
	for _, fill := range [][]refs.Update{nil, x.filler("fill")} {
		for i, peeled := range []int{7, 2, 0} {
			x.apply(append(fill, refs.Update{Name: tag, New: x.id(i + 1), Peeled: x.id(peeled), Force: true})...)
			got, err := x.store.Get(x.Context(), tag)
			if err != nil || got != x.list(tag)[0] || !got.Peeled.IsZero() && got.Peeled != x.id(peeled) {
				x.Errorf("Get = %v, %v; List = %v; want it peeled to %s", got, err, x.list(tag), x.id(peeled))
			}
		}
	}
}

func testNames(x *fixture) {
	for _, name := range []string{"", "main", "config", "refs/", "refs/../config", "refs/a//b", "refs/a b", "refs/a\nb", "refs/a.lock", "refs/a\x00"} {
		x.refused(refs.ErrInvalidName, x.force(a, 1), x.force(name, 1))
		if name != "" {
			x.refused(refs.ErrInvalidName, refs.Update{Name: "HEAD", Target: name})
		}
	}
	x.refused(refs.ErrInvalidName, x.force("refs/"+strings.Repeat("long/", 1000)+"x", 1))
	names := []string{"refs/heads/%41_", "refs/heads/it's;--", "refs/heads/tmp_x", "refs/heads/日本", "refs/stash"}
	for _, name := range names {
		x.apply(x.swap(name, 0, 1))
		x.want(name, 1)
	}
	x.wantNames("", names...)
	x.wantNames("refs/heads/%", names[0])
	x.wantNames("refs/heads/_")
}

func testNameConflicts(x *fixture) {
	const d, below = "refs/heads/d", "refs/heads/d/e/f"
	x.refused(refs.ErrNameConflict, x.force(a, 1), x.force(a, 2))
	x.refused(refs.ErrNameConflict, x.force(d, 1), x.force(d+"-", 1), x.force(below, 1))
	for _, fill := range [][]refs.Update{nil, x.filler("fill")} {
		x.apply(append(fill, x.swap(below, 0, 1))...)
		x.refused(refs.ErrNameConflict, x.force(d, 1))
		x.refused(refs.ErrNameConflict, append(x.filler("more"), x.force(d, 1))...)
		x.want(d, 0)
		x.apply(x.swap(below, 1, 0))

		x.apply(append(fill, x.swap(d, 0, 1))...)
		x.refused(refs.ErrNameConflict, x.force(below, 1))
		x.refused(refs.ErrNameConflict, append(x.filler("more"), x.force(below, 1))...)
		x.want(below, 0)
		x.apply(x.swap(d, 1, 0))
	}
	x.refused(refs.ErrConflict, x.swap(below, 1, 2))
	x.apply(x.swap(d, 0, 1))
}

func testList(x *fixture) {
	names := []string{a + "-b", a + ".b", a + "/b", a + "/c/d", a + "0", b, "refs/headsx", "refs/tags/a"}
	for _, name := range slices.Backward(append(names, "HEAD", "ORIG_HEAD")) {
		x.apply(x.swap(name, 0, 1))
	}
	for _, prefix := range []string{"", "re", "refs/", "refs/heads", "refs/heads/", a, a + "/", a + "/b", a + "/b/", "refs/z", "HEAD", "refs/../", "refs//", "refs/\xff", "refs/\x00/"} {
		x.wantNames(prefix, slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !strings.HasPrefix(name, prefix) })...)
	}
	list := x.store.List(x.Context(), "")
	for range 2 {
		for ref, err := range list {
			if err != nil || ref.Name != names[0] {
				x.Errorf("List began with %v, %v", ref, err)
			}
			break
		}
	}
	for ref, err := range list {
		if err != nil {
			x.Fatal(err)
		}
		x.apply(refs.Update{Name: ref.Name, Old: ref.ID})
	}
	x.wantNames("")
}

func testPrepared(x *fixture) {
	x.apply(x.swap(a, 0, 1))
	calls, result := 0, errors.New("not today")
	apply := func(old int) error {
		return x.store.Apply(x.Context(), refs.Transaction{
			Updates: []refs.Update{x.swap(a, old, 2), x.swap(b, 0, 2)},
			Prepared: func(context.Context) error {
				calls++
				x.want(a, 1)
				x.wantNames("", a)
				return result
			},
		})
	}
	if err := apply(5); !errors.Is(err, refs.ErrConflict) || calls != 0 {
		x.Errorf("with a stale value: %v after %d calls", err, calls)
	}
	if err := apply(1); !errors.Is(err, result) || calls != 1 {
		x.Errorf("with a failing Prepared: %v after %d calls", err, calls)
	}
	result = nil
	if err := apply(1); err != nil || calls != 2 {
		x.Errorf("Apply: %v after %d calls", err, calls)
	}
	x.want(a, 2)
}

func testCanceled(x *fixture) {
	x.apply(x.swap(a, 0, 1))
	ctx, cancel := context.WithCancel(x.Context())
	cancel()
	errs := map[string]error{"Apply": x.store.Apply(ctx, refs.Transaction{Updates: []refs.Update{x.force(a, 2)}})}
	_, errs["Get"] = x.store.Get(ctx, b)
	errs["List"] = nil
	for _, err := range x.store.List(ctx, "") {
		errs["List"] = err
	}
	for method, err := range errs {
		if !errors.Is(err, context.Canceled) {
			x.Errorf("%s: %v", method, err)
		}
	}
	x.want(a, 1)
}

func testMany(x *fixture) {
	const count = 600
	var names, kept []string
	var create, change []refs.Update
	for i := range count {
		name := fmt.Sprintf("refs/pull/%02d/%03d", i/20, i)
		names, create = append(names, name), append(create, x.swap(name, 0, i+1))
		change = append(change, x.swap(name, i+1, i%2*count))
		if i%2 == 1 {
			kept = append(kept, name)
		}
	}
	x.apply(create...)
	x.wantNames("", names...)
	x.wantNames("refs/pull/07/", names[140:160]...)
	x.apply(change[0])
	x.apply(x.force(names[1], 2), x.force(names[2], 3))
	x.apply(change[1:]...)
	x.wantNames("", kept...)
	for i, name := range names {
		x.want(name, i%2*count)
	}
}

func testCopy(x *fixture) {
	x.apply(append(x.filler("fill"), refs.Update{Name: "HEAD", Target: a}, refs.Update{Name: b, Target: a}, x.swap(a, 0, 1))...)
	want, spare := x.list(""), refs.NewMemory()
	if err := refs.Copy(x.Context(), spare, x.store); err != nil {
		x.Fatal(err)
	}
	x.apply(x.force("HEAD", 3), x.force(a, 2), x.force(b, 0))
	if err := refs.Copy(x.Context(), x.store, spare); err != nil {
		x.Fatal(err)
	}
	if head, err := x.store.Get(x.Context(), "HEAD"); err != nil || head.Target != a || !slices.Equal(x.list(""), want) {
		x.Errorf("after a round trip: HEAD is %v, %v; refs are %v, want %v", head, err, x.list(""), want)
	}
}
