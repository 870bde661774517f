package engine

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/cgi"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/bench/internal/gitcmd"
)

type git struct{ format string }

func (g git) IndexPack(ctx context.Context, pack, idx string) error {
	return gitcmd.Run(ctx, filepath.Dir(pack), "index-pack", "--object-format="+g.format, "--no-rev-index", "-o", idx, pack)
}

func (git) Read(ctx context.Context, repo, list string, to *Sink) error {
	ids, err := os.Open(list)
	if err != nil {
		return err
	}
	defer ids.Close()
	return catFile(ctx, repo, ids, to)
}

func (git) ReadAll(ctx context.Context, repo string, to *Sink) error {
	return catFile(ctx, repo, nil, to, "--batch-all-objects", "--unordered")
}

// catFile spares git the cost of a pipe unless the objects are to be checked.
func catFile(ctx context.Context, repo string, ids io.Reader, to *Sink, flags ...string) error {
	args := append([]string{"cat-file", "--batch", "--buffer"}, flags...)
	if !to.Check {
		return gitcmd.Pipe(ctx, repo, ids, nil, args...)
	}
	r, w := io.Pipe()
	defer r.Close()
	go func() { w.CloseWithError(gitcmd.Pipe(ctx, repo, ids, w, args...)) }()
	for batch := bufio.NewReaderSize(r, 64<<10); ; {
		header, err := batch.ReadString('\n')
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return err
		}
		var id, typ string
		var size int64
		if _, err := fmt.Sscan(header, &id, &typ, &size); err != nil {
			return fmt.Errorf("git cat-file says %q", header)
		}
		if err := to.Add(typ, io.LimitReader(batch, size)); err != nil {
			return err
		}
		if _, err := batch.Discard(len("\n")); err != nil {
			return err
		}
	}
}

func (git) Clone(ctx context.Context, url, dir string) error {
	return gitcmd.Run(ctx, "", "clone", "-q", "--bare", "--template=", url, dir)
}

func (git) Serve(ctx context.Context, root string, _ ServeOptions) (http.Handler, func() error, error) {
	programs, err := gitcmd.Output(ctx, "", "--exec-path")
	backend := &cgi.Handler{
		Path: filepath.Join(programs, "git-http-backend"),
		Env:  append(gitcmd.Env(), "GIT_PROJECT_ROOT="+root, "GIT_HTTP_EXPORT_ALL=1"),
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.ContentLength < 0 { // CGI has no chunks.
			body, err := io.ReadAll(r.Body)
			if err != nil {
				http.Error(w, err.Error(), http.StatusBadRequest)
				return
			}
			r.Body, r.ContentLength, r.TransferEncoding = io.NopCloser(bytes.NewReader(body)), int64(len(body)), nil
		}
		backend.ServeHTTP(w, r)
	}), nothingToClose, err
}

func (git) GC(ctx context.Context, repo string) error {
	if err := gitcmd.Run(ctx, repo, "repack", "-qadb"); err != nil {
		return err
	}
	return gitcmd.Run(ctx, repo, "commit-graph", "write", "--reachable")
}

func (git) Compress(ctx context.Context, repo, list, dir string) error {
	objects, err := os.Open(list)
	if err != nil {
		return err
	}
	err = gitcmd.Pipe(ctx, repo, objects, nil, "pack-objects", "-q", "--no-reuse-object", "--delta-base-offset", filepath.Join(dir, "pack"))
	return errors.Join(err, objects.Close())
}

func (git) Log(ctx context.Context, repo, path string, n int) ([]string, error) {
	out, err := gitcmd.Output(ctx, repo, "rev-list", fmt.Sprint("-", n), "HEAD", "--", path)
	return strings.Fields(out), err
}

// LastCommits runs a walk for each entry, on all cores. One "git log
// --name-only" would simplify merges differently, and so give another answer.
func (g git) LastCommits(ctx context.Context, repo string) (map[string]string, error) {
	names, err := gitcmd.Output(ctx, repo, "ls-tree", "-z", "--name-only", "HEAD")
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	var walks errgroup.Group
	walks.SetLimit(runtime.GOMAXPROCS(0))
	last := map[string]string{}
	for name := range strings.FieldsFuncSeq(names, func(r rune) bool { return r == 0 }) {
		walks.Go(func() error {
			ids, err := g.Log(ctx, repo, name, 1)
			mu.Lock()
			defer mu.Unlock()
			last[name] = strings.Join(ids, "")
			return err
		})
	}
	return last, walks.Wait()
}
