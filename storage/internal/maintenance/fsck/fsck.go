// Package fsck checks a repository for damage, and changes nothing. [Run] has three
// stages:
//
//  1. It checks the files that describe objects: commit-graphs, the multi-pack-index,
//     bitmaps and the other files beside packs (indexes.go).
//  2. It reads every copy of every packed and loose object, hashes it, checks its
//     syntax, and notes its type (fsck.go).
//  3. It walks from the roots, such as refs and reflogs. Each object that it reaches
//     must have the type that it is named with, and be local, in an ODB, or promised
//     by a promisor remote (connect.go).
//
// The walk parses the objects themselves, and trusts no bitmap or commit-graph. A
// problem is reported and the check goes on, so that one run finds them all.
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

// Problem is something wrong in the repository. It has the fields of storage.Problem,
// which documents them.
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

// checker is the state of one run.
type checker struct {
	*liveness.Repo
	Options
	view   *local.View
	format object.Format

	// types has an entry for each local object. It is 0 if every copy is damaged.
	types map[object.ID]object.Type

	graphs  []graph   // The commit-graphs that are intact.
	pending []Problem // Found, and waiting for flush to report them.
	checked int64     // How many packed objects have been read.
	total   int64     // How many packed objects there are.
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
	// The roots are read before the packs are listed. In the other order, a ref that a
	// push has just moved could name objects that are not in the list.
	var roots []liveness.Root
	for root, err := range repo.Roots(ctx) {
		if err != nil {
			c.fail(root.Name, object.ID{}, err)
			continue
		}
		roots = append(roots, root)
	}
	shallow, err := repo.Shallow(ctx)
	if err != nil {
		c.fail("shallow", object.ID{}, err)
	}
	c.view, err = repo.Store.Rescan(ctx)
	if err != nil {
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
	c.checkGraphedCommitsExist(ctx)
	return c.connect(ctx, roots, shallow)
}

// fail records an error as a problem, unless it only says that the run was stopped.
func (c *checker) fail(where string, id object.ID, err error) {
	if !errors.Is(err, context.Canceled) && !errors.Is(err, context.DeadlineExceeded) {
		c.pending = append(c.pending, Problem{object.Error, id, where, err.Error()})
	}
}

// flush reports the pending problems.
func (c *checker) flush() {
	for _, p := range c.pending {
		c.Report(p)
	}
	c.pending = nil
}

// checkObjects checks every copy of every packed and loose object.
func (c *checker) checkObjects(ctx context.Context) error {
	for _, p := range c.view.Packs {
		c.total += int64(p.Len())
	}
	for _, p := range c.view.Packs {
		c.checkPack(ctx, p)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		c.flush()
	}
	for _, store := range c.view.Loose {
		for id, err := range store.List(ctx, "") {
			if err != nil {
				return err
			}
			r, err := store.Read(ctx, id)
			if errors.Is(err, object.ErrNotFound) {
				continue // It has been packed since it was listed. The walk will look for it.
			}
			c.checkCopy(store.Path(id), id, r, err)
			c.flush()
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
		c.checked++
		if c.checked%1024 == 0 {
			c.Progress("Checking objects", c.checked, c.total)
		}
		buffer, err = c.checkContent(where, info, r, buffer)
		return err
	})
	if err == nil {
		return
	}
	// Each is fast, but stops at the first damaged object. Drop what it has found, and
	// read the objects one by one to find all the damage.
	c.pending = c.pending[:before]
	for pos := 0; pos < p.Len() && ctx.Err() == nil; pos++ {
		r, err := p.Read(ctx, pos)
		c.checkCopy(where, p.Index().ID(pos), r, err)
	}
}

// checkCopy checks one copy of an object, given the results r and err of opening it.
func (c *checker) checkCopy(where string, id object.ID, r *object.Reader, err error) {
	if err == nil {
		_, err = c.checkContent(where, r.Info, r, nil)
		_ = r.Close()
	}
	if err != nil {
		c.fail(where, id, err)
		if _, ok := c.types[id]; !ok {
			c.types[id] = 0 // The object is not missing, though this copy is of no use.
		}
	}
}

// checkContent hashes an object, checks its syntax, and records its type. It reads
// all but blobs into buffer, and returns the buffer for the next call to reuse.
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
	got, err := hasher.Sum()
	if err != nil {
		return content, err
	}
	if got != info.ID {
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

// appender is a writer that appends to a slice.
type appender []byte

func (a *appender) Write(p []byte) (int, error) {
	*a = append(*a, p...)
	return len(p), nil
}
