package wire_test

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/wire"
)

func TestServerOffersABundleToThoseWhoSeeAllOfIt(t *testing.T) {
	t.Parallel()
	s := newServed(t, &wire.Server{
		Bundles: true,
		Authorize: func(_ context.Context, req *wire.Request) error {
			if req.User, _, _ = req.HTTP.BasicAuth(); req.User == "stranger" {
				return wire.ErrForbidden
			}
			return nil
		},
		RefFilter: func(_ context.Context, req *wire.Request) (func(string) bool, error) {
			return func(ref string) bool { return !strings.HasSuffix(ref, "/"+req.User) }, nil
		},
	}, nil)
	if got := s.post("upload-pack", servedCommand("bundle-uri")); got != "0000" {
		t.Errorf("before any gc: %q", got)
	}
	s.work.Commit(nil)
	s.work.Git("push", "-q", s.url, "main:refs/pull/private")
	repo, release, err := s.dir.Open(t.Context(), &wire.Request{Repo: "r.git"})
	if err != nil {
		t.Fatal(err)
	}
	defer release()
	if _, err := repo.GC(t.Context(), nil); err != nil {
		t.Fatal(err)
	}

	link := s.url + "/bundles/main.bundle"
	servedContains(t, s.post("upload-pack", servedCommand("bundle-uri")), "bundle.main.uri="+link+"\n")
	_, whole := servedDo(t, "GET", link, "")
	s.put("copy.bundle", whole)
	if got := gittest.Clone(t, s.root+"/copy.bundle", "--bare"); got.Refs() != s.bare.Refs() {
		t.Errorf("the bundle has\n%s", got.Refs())
	}
	if status, part := servedDo(t, "GET", link, "", "Range", "bytes=1000-"); status != 206 || part != whole[1000:] {
		t.Errorf("a range got status %d and %d bytes", status, len(part))
	}
	if _, got := servedDo(t, "GET", link, "", "Range", "bytes=1000-", "If-Range", `"older"`); got != whole {
		t.Error("a range of another version did not start over")
	}
	// One may not see a name in the header, and one some of the objects.
	for user, want := range map[string]int{"stranger": 403, "side": 404, "private": 404} {
		s.url = strings.Replace(s.base, "//", "//"+user+":x@", 1) + "/r.git"
		if status, _ := servedDo(t, "GET", s.url+"/bundles/main.bundle", ""); status != want {
			t.Errorf("%s got status %d", user, status)
		}
		if offer := s.post("upload-pack", servedCommand("bundle-uri")); strings.Contains(offer, "uri=") {
			t.Errorf("%s was offered %q", user, offer)
		}
	}
}

func TestDirCollectsWhenPacksPileUp(t *testing.T) {
	t.Parallel()
	for _, noGC := range []bool{false, true} {
		s := newServed(t, nil, &wire.DirOptions{NoGC: noGC})
		s.config("gc.autoPackLimit=3")
		for n := range 4 {
			s.work.Commit(map[string]string{"n": fmt.Sprint(n)})
			s.work.Git("push", "-q", s.url, "main")
		}
		packs := func() int {
			names, _ := filepath.Glob(s.bare.Path("objects/pack/*.pack"))
			return len(names)
		}
		for start := time.Now(); !noGC && packs() > 3 && time.Since(start) < time.Minute; {
			time.Sleep(5 * time.Millisecond)
		}
		servedSame(t, gittest.Clone(t, s.url, "--bare"), s.work)
		if n := packs(); (n == 5) != noGC {
			t.Errorf("with NoGC %v there are %d packs", noGC, n)
		}
	}
}
