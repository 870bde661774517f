package wire_test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func TestForkServesOnlyItsOwnBlobs(t *testing.T) {
	s := newServed(t, nil, nil)
	s.config("odb.media.url=dir:"+t.TempDir(), "odb.media.namespace=r")
	s.work.Commit(map[string]string{".gitattributes": "*.bin odb=media\n", "a.bin": "from before the fork"})
	s.work.Git("push", "-q", s.url, "main")
	source, err := storage.Open(t.Context(), s.bare.Dir, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer source.Close()
	fork, err := source.Fork(t.Context(), filepath.Join(s.root, "fork.git"), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer fork.Close()

	forkURL := s.base + "/fork.git"
	for _, urls := range [][2]string{{s.url, forkURL}, {forkURL, s.url}} {
		owner := gittest.Clone(t, urls[0])
		owner.Commit(map[string]string{"b.bin": "only in " + urls[0]})
		owner.Git("push", "-q")
		blob := owner.Git("rev-parse", "HEAD:b.bin")
		for _, version := range []string{"0", "2"} {
			empty := gittest.Init(t, "--bare")
			_, err := empty.Try(nil, "-c", "protocol.version="+version, "fetch", urls[1], blob)
			if err == nil || !strings.Contains(err.Error(), "not our ref") {
				t.Errorf("version %s, through the other side: %v", version, err)
			}
			empty.Git("-c", "protocol.version="+version, "fetch", "-q", urls[0], blob)
		}
	}
}

func TestForkFetchesBlobThatItHoldsAndDoesNotReach(t *testing.T) {
	s := newServed(t, nil, nil)
	s.config("odb.media.url=dir:"+t.TempDir(), "odb.media.namespace=r")
	tip := s.work.Commit(map[string]string{".gitattributes": "*.bin odb=media\n", "a.bin": "proposed"})
	s.work.Git("push", "-q", s.url, "main:refs/pull/1")
	s.bare.Git("hash-object", "-w", s.work.Path("a.bin")) // As a read leaves it.
	source, err := storage.Open(t.Context(), s.bare.Dir, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer source.Close()
	fork, err := source.Fork(t.Context(), filepath.Join(s.root, "fork.git"), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer fork.Close()

	s.work.Git("push", "-q", s.url, "main")
	if _, err := wire.Fetch(t.Context(), fork, s.url, &wire.FetchOptions{Refspecs: []string{"main:refs/heads/main"}}); err != nil {
		t.Fatal(err)
	}
	if got := gittest.At(t, fork.Dir()).Git("rev-parse", "main"); got != tip {
		t.Errorf("main is at %s, want %s", got, tip)
	}
}
