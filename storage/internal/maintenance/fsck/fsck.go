// Package fsck checks a repository: every file and every copy of every object,
// and then that all is there which the roots reach. It trusts no bitmap or
// commit-graph, and changes nothing.
package fsck

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/commitgraph"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/liveness"
)

// Problem is storage.Problem.
type Problem struct {
	Severity object.Severity
	Object   object.ID
	Where    string
	Text     string
}

// Options adjust a check.
type Options struct {
	External bool          // Download and hash external blobs.
	Report   func(Problem) // Called on Run's goroutine.
}

type checker struct {
	*liveness.Repo
	Options
	view   *local.View
	format object.Format

	types   map[object.ID]object.Type // Of each object with a good copy, and 0 if all are bad.
	graphs  []graph
	pending []Problem
	checked int64
	total   int64
}

type graph struct {
	*commitgraph.Graph
	file string
}

// Run checks a repository. An error means that it could not finish.
func Run(ctx context.Context, repo *liveness.Repo, opts Options) (err error) {
	defer vfs.Guard().Recover(&err, "pack index")
	c := &checker{Repo: repo, Options: opts, format: repo.Store.Format, types: map[object.ID]object.Type{}}
	defer c.flush()
	// The roots come first, so that what a push adds meanwhile is not missed.
	var roots []liveness.Root
	for root, err := range repo.Roots(ctx) {
		if err != nil {
			c.fail(root.Name, object.ID{}, err)
		} else {
			roots = append(roots, root)
		}
	}
	shallow, err := repo.Shallow(ctx)
	if err != nil {
		c.fail("shallow", object.ID{}, err)
	}
	if c.view, err = repo.Store.Rescan(ctx); err != nil {
		return err
	}
	defer c.view.Release()
	if c.view.Damage != nil {
		c.fail("", object.ID{}, c.view.Damage)
	}
	c.checkGraphs()
	if err := c.checkIndexes(ctx); err != nil {
		return err
	}
	if err := c.checkObjects(ctx); err != nil {
		return err
	}
	c.checkGraphed(ctx)
	return c.connect(ctx, roots, shallow)
}

func (c *checker) fail(where string, id object.ID, err error) {
	if !errors.Is(err, context.Canceled) && !errors.Is(err, context.DeadlineExceeded) {
		c.pending = append(c.pending, Problem{object.Error, id, where, err.Error()})
	}
}

func (c *checker) flush() {
	for _, p := range c.pending {
		c.Report(p)
	}
	c.pending = nil
}

func (c *checker) checkObjects(ctx context.Context) error {
	for _, p := range c.view.Packs {
		c.total += int64(p.Len())
	}
	for _, p := range c.view.Packs {
		if c.checkPack(ctx, p); ctx.Err() != nil {
			return ctx.Err()
		}
		c.flush()
	}
	for _, store := range c.view.Loose {
		for id, err := range store.List(ctx, "") {
			if err != nil {
				return err
			}
			// One that is gone has been packed, and the walk will look for it.
			if r, err := store.Read(ctx, id); !errors.Is(err, object.ErrNotFound) {
				c.checkCopy(store.Path(id), id, r, err)
				c.flush()
			}
		}
	}
	c.Progress("Checking objects", c.total, c.total)
	return ctx.Err()
}

func (c *checker) checkPack(ctx context.Context, p *local.Pack) {
	where := p.Name() + ".pack"
	if err := p.Verify(ctx); err != nil {
		c.fail(where, object.ID{}, err)
	}
	var buffer []byte
	before := len(c.pending)
	err := p.Each(ctx, func(info object.Info, r io.Reader) (err error) {
		if c.checked++; c.checked%1024 == 0 {
			c.Progress("Checking objects", c.checked, c.total)
		}
		buffer, err = c.checkContent(where, info, r, buffer)
		return err
	})
	if err == nil {
		return
	}
	// That stops at the first fault. Reading one by one finds them all.
	c.pending = c.pending[:before]
	for pos := 0; pos < p.Len() && ctx.Err() == nil; pos++ {
		r, err := p.Read(ctx, pos)
		c.checkCopy(where, p.Index().ID(pos), r, err)
	}
}

// checkCopy checks an object that has just been opened.
func (c *checker) checkCopy(where string, id object.ID, r *object.Reader, err error) {
	if err == nil {
		_, err = c.checkContent(where, r.Info, r, nil)
		_ = r.Close()
	}
	if err != nil {
		c.fail(where, id, err)
		c.types[id] |= 0 // It is here, though this copy is of no use.
	}
}

// checkContent hashes and judges an object.
// It reuses buffer.
func (c *checker) checkContent(where string, info object.Info, r io.Reader, buffer []byte) ([]byte, error) {
	content := appender(buffer[:0])
	hasher := c.format.NewHasher(info.Type, info.Size)
	var w io.Writer = hasher
	if info.Type != object.TypeBlob {
		w = io.MultiWriter(hasher, &content)
	}
	if _, err := io.Copy(w, r); err != nil {
		return content, err
	}
	if got, err := hasher.Sum(); err != nil {
		return content, err
	} else if got != info.ID {
		return content, fmt.Errorf("%w: content hashes to %s", object.ErrCorrupt, got)
	}
	c.types[info.ID] = info.Type
	for _, p := range object.Check(c.format, info.Type, content) {
		c.pending = append(c.pending, Problem{p.Severity, info.ID, where, p.String()})
	}
	if info.Type == object.TypeCommit {
		c.compareGraphs(info.ID, content)
	}
	return content, nil
}

type appender []byte

func (a *appender) Write(p []byte) (int, error) {
	*a = append(*a, p...)
	return len(p), nil
}
