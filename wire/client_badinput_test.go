package wire_test

import (
	"bytes"
	"errors"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/wire"
)

// scripted returns the URL of a server that gives these replies, whatever it is asked.
func scripted(t *testing.T, contentType string, advertisement, result []byte) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", contentType)
		if r.Method == http.MethodGet {
			_, _ = w.Write(advertisement)
		} else {
			_, _ = w.Write(result)
		}
	}))
	t.Cleanup(server.Close)
	return server.URL
}

const smartType = "application/x-git-upload-pack-advertisement"

func TestClientBothEmptyAdvertisements(t *testing.T) {
	t.Parallel()
	for _, lines := range [][]string{{"0000"}, {strings.Repeat("0", 40) + " capabilities^{}\x00multi_ack\n", "0000"}} {
		_, clone := clientClone(t, scripted(t, smartType, framed(append([]string{"# service=git-upload-pack\n", "0000"}, lines...)...), nil), nil)
		gitSays(t, clone, "", "for-each-ref")
	}
}

func TestClientBadServers(t *testing.T) {
	t.Parallel()
	work := gittest.History(t)
	tip := work.Git("rev-parse", "main")
	whole := work.Pipe([]byte("main\n"), "pack-objects", "-q", "--revs", "--stdout")
	damaged := bytes.Clone(whole)
	damaged[len(damaged)/2] ^= 1
	commitOnly := work.Pipe([]byte(tip+"\n"), "pack-objects", "-q", "--stdout")
	offering := func(name, caps string) []byte { return framed(tip+" "+name+"\x00"+caps+"\n", "0000") }
	main, banded := offering("refs/heads/main", ""), offering("refs/heads/main", "side-band-64k")
	sending := func(pack []byte) []byte { return append(framed("NAK\n"), pack...) }

	for name, c := range map[string]struct {
		contentType           string
		advertisement, result []byte
		saying                string
	}{
		"login page":      {"text/html", []byte("<html>Sign in"), nil, "HTML page"},
		"dumb":            {"text/plain", []byte(tip + "\trefs/heads/main\n"), nil, "smart HTTP"},
		"nothing":         {smartType, nil, nil, "hung up"},
		"garbage":         {smartType, []byte("<html>"), nil, "does not speak git"},
		"refusal":         {smartType, framed("ERR go\x1b[2J\r away\n"), nil, "go?[2J away"},
		"escaping name":   {smartType, offering("refs/heads/../../../x", ""), nil, refs.ErrInvalidName.Error()},
		"name of a file":  {smartType, offering("config", ""), nil, refs.ErrInvalidName.Error()},
		"escaping symref": {smartType, offering("HEAD", "symref=HEAD:../../x"), nil, refs.ErrInvalidName.Error()},
		"no pack":         {smartType, main, framed("NAK\n"), "hung up"},
		"damaged pack":    {smartType, main, sending(damaged), "corrupt"},
		"truncated pack":  {smartType, main, sending(whole[:len(whole)-30]), "receive the pack"},
		"incomplete pack": {smartType, main, sending(commitOnly), "incomplete"},
		"late failure":    {smartType, banded, framed("NAK\n", "\x01"+string(whole), "\x03disk on fire\n"), "disk on fire"},
		"bad listing":     {smartType, framed("version 2\n", "ls-refs\n", "fetch\n", "0000"), framed("unshallow "+tip+"\n", "0000"), "bad sha1 id"},
	} {
		t.Run(name, func(t *testing.T) {
			url := scripted(t, c.contentType, c.advertisement, c.result)
			_ = cloneFails(t, url, &wire.CloneOptions{Mirror: true}, c.saying)

			local := gittest.Init(t, "--bare")
			_, err := wire.Fetch(t.Context(), clientOpen(t, local, nil), url, &wire.FetchOptions{Refspecs: []string{"+refs/*:refs/*"}})
			errtest.Says(t, err, c.saying)
			if local.Refs() != "" || len(local.Objects()) > 0 {
				t.Errorf("a fetch gave %v, and left refs or objects", err)
			}
		})
	}
}

func TestClientChecksObjectsWhenConfigured(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	h.bare.Git("update-ref", "refs/heads/bad", h.bare.Literally("commit", "tree "+h.bare.Git("rev-parse", "main^{tree}")+"\n\nno author\n"))
	clientClone(t, h.url, nil)
	_ = cloneFails(t, h.url, &wire.CloneOptions{Config: []string{"transfer.fsckObjects"}}, h.bare.Git("rev-parse", "bad"))
}

func TestClientCloneSparesWhatWasThere(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	for _, file := range []string{"notes.txt", "gitkeel-clone/notes.txt"} {
		dest := gittest.At(t, t.TempDir())
		dest.Write(file, "mine")
		if _, err := wire.Clone(t.Context(), h.url, dest.Dir, nil); !errors.Is(err, fs.ErrExist) {
			t.Errorf("a clone over %s gave %v", file, err)
		}
		if names, _ := filepath.Glob(filepath.Join(filepath.Dir(dest.Path(file)), "*")); !slices.Equal(names, []string{dest.Path(file)}) {
			t.Errorf("the directory now has %v", names)
		}
	}
	empty := t.TempDir()
	if _, err := wire.Clone(t.Context(), h.url, empty, &wire.CloneOptions{Branch: "absent"}); !errors.Is(err, refs.ErrNotFound) {
		t.Errorf("got %v", err)
	}
	if left, err := os.ReadDir(empty); err != nil || len(left) > 0 {
		t.Errorf("an empty directory became %v, %v", left, err)
	}
	clientCloneInto(t, h.url, empty, nil)
	if _, err := wire.Clone(t.Context(), h.url, empty, nil); !errors.Is(err, fs.ErrExist) {
		t.Errorf("a clone over a finished one gave %v", err)
	}
}
