package wire_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// The tests here put the client in front of the server.

func TestRefusalsMatchOnEveryTransport(t *testing.T) {
	t.Parallel()
	s := newServed(t, &wire.Server{Authorize: func(_ context.Context, req *wire.Request) error {
		return map[string]error{"private": wire.ErrUnauthorized, "closed": fmt.Errorf("not today: %w", wire.ErrForbidden)}[req.Repo]
	}}, nil)
	for name, want := range map[string]error{"private": wire.ErrUnauthorized, "closed": wire.ErrForbidden, "absent": storage.ErrNotRepository} {
		for _, url := range []string{s.url, s.gitURL} {
			if err := cloneFails(t, strings.TrimSuffix(url, "r.git")+name, nil, name); !errors.Is(err, want) {
				t.Errorf("%v does not match %v", err, want)
			}
		}
	}
}

// meteredWriter drops the connection once its budget of bytes is spent.
type meteredWriter struct {
	http.ResponseWriter
	budget *atomic.Int64
}

func (w meteredWriter) Write(p []byte) (int, error) {
	if w.budget.Add(-int64(len(p))) < 0 {
		return 0, errors.New("the link is down")
	}
	return w.ResponseWriter.Write(p)
}

func (w meteredWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func TestCloneResumesFromTheServersOwnDownloads(t *testing.T) {
	t.Parallel()
	const size = 2 << 20
	for name, attributes := range map[string]string{"bundle": "", "link": "big odb=media\n"} {
		t.Run(name, func(t *testing.T) {
			work, bare := gittest.Init(t), gittest.Init(t, "--bare")
			work.Commit(map[string]string{".gitattributes": attributes, "big": string(gittest.Noise(1, size))})
			repo := clientOpen(t, bare, withMedia(external.NewMemory()))
			server := &wire.Server{Repos: wire.Single(repo), Bundles: true, Authorize: func(_ context.Context, req *wire.Request) error {
				if _, password, _ := req.HTTP.BasicAuth(); password != "secret" {
					return wire.ErrUnauthorized
				}
				return nil
			}}
			var budget atomic.Int64
			web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if budget.Load() < 0 {
					panic(http.ErrAbortHandler)
				}
				server.ServeHTTP(meteredWriter{w, &budget}, r)
			}))
			defer web.Close()
			url := strings.Replace(web.URL, "://", "://ann:secret@", 1) + "/r.git"
			budget.Store(size * 3 / 4)
			work.Git("push", "-q", url, "main")
			if _, err := repo.GC(t.Context(), nil); err != nil {
				t.Fatal(err)
			}

			dir, opts := filepath.Join(t.TempDir(), "c.git"), &wire.CloneOptions{Config: []string{"fetch.uriProtocols=http"}}
			if _, err := wire.Clone(t.Context(), url, dir, opts); err == nil {
				t.Fatal("the clone got through a broken link")
			}
			budget.Store(size / 2)
			_, clone := clientCloneInto(t, url, dir, opts)
			isCopy(t, clone, work)
		})
	}
}

func TestPromisorKeepsCredentialsForTheClonedAddress(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	h.serveOurs(t, nil)
	opts := &wire.CloneOptions{Filter: "blob:none"}
	opts.Credentials.Token = "secret"
	repo, clone := clientClone(t, h.url, opts)

	var sent atomic.Value
	h.intercept(func(w http.ResponseWriter, r *http.Request, backend http.Handler) {
		sent.Store(r.Header.Get("Authorization"))
		backend.ServeHTTP(w, r)
	})
	for _, step := range [][2]string{{"main:a.txt", "Bearer secret"}, {"side:a.txt", ""}} {
		if _, err := repo.Stat(t.Context(), idOfRev(h.bare, step[0])); err != nil || sent.Load() != step[1] {
			t.Errorf("%s: sent %q, and got %v", step[0], sent.Load(), err)
		}
		h.serveOurs(t, nil)
		clone.Git("remote", "set-url", "origin", h.url)
	}
}

func TestPromisorThatRefusesIDsIsAFailure(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	h.bare.Git("config", "uploadpack.allowFilter", "true")
	repo, _ := clientClone(t, h.url, &wire.CloneOptions{Filter: "blob:none", ConnectOptions: wire.ConnectOptions{ProtocolV0: true}})
	if _, err := repo.Stat(t.Context(), idOfRev(h.bare, "main:a.txt")); !errors.Is(err, errors.ErrUnsupported) || errors.Is(err, object.ErrNotFound) {
		t.Errorf("got %v", err)
	}
}

func TestFetchMovesARefToABlobWithoutForce(t *testing.T) {
	t.Parallel()
	remote, ours, theirs := gittest.Init(t, "--bare"), gittest.Init(t, "--bare"), gittest.Init(t, "--bare")
	for _, content := range []string{"first", "second"} {
		remote.Git("update-ref", "refs/odbs/x", remote.Literally("blob", content))
		theirs.Git("fetch", "-q", remote.Dir, "refs/odbs/*:refs/odbs/*")
		if _, err := wire.Fetch(t.Context(), clientOpen(t, ours, nil), remote.Dir, &wire.FetchOptions{Refspecs: []string{"refs/odbs/*:refs/odbs/*"}}); err != nil {
			t.Fatal(err)
		}
		gitAgrees(t, ours, theirs, "for-each-ref")
	}
}
