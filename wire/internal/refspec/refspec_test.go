package refspec

import (
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

var samples = []string{
	"main", "+main:topic", "refs/heads/*:refs/remotes/o/*", "refs/*/x:refs/y/*z", "^refs/heads/tmp*", "^main", ":", ":gone", "@", "a:",
	"refs/heads/*", "refs/heads/*:refs/x", "a:refs/*", "refs/**:refs/**", "^a:b", "^", "a..b", "a:b..c", "a b", "HEAD~1", "HEAD~1:refs/x", "a:b.lock",
}

func TestSyntaxAgreesWithGit(t *testing.T) {
	repo := gittest.Init(t)
	for key, parse := range map[string]func(...string) (List, error){"fetch": ParseFetch, "push": ParsePush} {
		for _, text := range samples {
			_, theirs := repo.Try(nil, "-c", "remote.o.url=x", "-c", "remote.o."+key+"="+text, "remote", "-v")
			if _, ours := parse(text); (ours == nil) != (theirs == nil) {
				t.Errorf("%s %q: got %v, and git %v", key, text, ours, theirs)
			}
		}
	}
}

func listing(names ...string) (list []refs.Ref) {
	for _, name := range names {
		id, _ := object.SHA1.Hash(object.TypeBlob, []byte(name))
		list = append(list, refs.Ref{Name: name, ID: id})
	}
	return list
}

func TestBadDestinations(t *testing.T) {
	remote := listing("refs/heads/a", "refs/heads/b", "refs/heads/xlock")
	for cause, specs := range map[string][]string{
		"refs/heads/c cannot be both": {"a:c", "b:c"},
		refs.ErrInvalidName.Error():   {"refs/heads/x*:refs/heads/y.*"},
	} {
		l, err := ParseFetch(specs...)
		if err != nil {
			t.Fatal(err)
		}
		_, err = l.MatchFetch(remote, object.SHA1)
		errtest.Says(t, err, cause)
	}
}

func TestStale(t *testing.T) {
	l, _ := ParseFetch("refs/heads/*:refs/o/*", "refs/pull/*:refs/o/pr/*", "^refs/heads/kept", "v1:refs/o/one")
	local := []string{"refs/heads/mine", "refs/o/gone", "refs/o/kept", "refs/o/main", "refs/o/one", "refs/o/pr/1", "refs/o/pr/2"}
	got := l.Stale(local, listing("refs/heads/main", "refs/pull/1", "refs/tags/v1"))
	if want := []string{"refs/o/gone", "refs/o/pr/2"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func FuzzFetch(f *testing.F) {
	for _, text := range samples {
		f.Add(text, "refs/heads/main")
	}
	f.Fuzz(func(t *testing.T, text, name string) {
		_, _ = ParsePush(text)
		l, err := ParseFetch(text)
		if err != nil {
			return
		}
		matches, _ := l.MatchFetch(listing(name), object.SHA1)
		for _, m := range matches {
			if m.Dst != "" && (!strings.HasPrefix(m.Dst, "refs/") || refs.CheckName(m.Dst) != nil) {
				t.Errorf("%q stores %q in %q", text, name, m.Dst)
			}
		}
	})
}
