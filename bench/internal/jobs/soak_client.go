package jobs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

const pushesPerClone = 4

// soakClient uses gitkeel's client, which hashes every object that it is sent
// and checks that none is missing.
type soakClient struct {
	url, dir, branch string

	done     int
	failures []error
	pushed   object.ID // The last commit that the server accepted.
}

func (c *soakClient) run(ctx context.Context, end time.Time) {
	for {
		if err := errors.Join(c.session(ctx, end), os.RemoveAll(c.dir)); err != nil {
			c.failures = append(c.failures, err)
		}
		if ctx.Err() != nil || time.Now().After(end) {
			return
		}
	}
}

// session clones, and then pushes and fetches in turn. It starts its branch
// afresh, so that history stays the same size and gc has garbage.
func (c *soakClient) session(ctx context.Context, end time.Time) (err error) {
	repo, err := wire.Clone(ctx, c.url, c.dir, nil)
	if err != nil {
		return fmt.Errorf("clone: %w", err)
	}
	defer func() { err = errors.Join(err, repo.Close()) }()
	c.done++
	for range pushesPerClone {
		if err := c.push(ctx, repo); err != nil {
			return fmt.Errorf("push: %w", err)
		}
		opts := &wire.FetchOptions{Refspecs: []string{"+refs/heads/*:refs/remotes/origin/*"}}
		if err := anyError(wire.Fetch(ctx, repo, "origin", opts)); err != nil {
			return fmt.Errorf("fetch: %w", err)
		}
		c.done += 2
		if time.Now().After(end) {
			break
		}
	}
	return nil
}

func (c *soakClient) push(ctx context.Context, repo *storage.Repository) error {
	content := strings.Repeat(fmt.Sprintln(c.branch, c.done), 50)
	id, err := repo.Commit(ctx, &storage.CommitRequest{
		Changes: []storage.Change{{Path: "soak/notes.txt", Content: strings.NewReader(content)}},
		Message: "Change the notes",
		Author:  object.Signature{Name: "bench", Email: "bench@example.com"},
	})
	if err != nil {
		return err
	}
	if err := anyError(wire.Push(ctx, repo, "origin", &wire.PushOptions{Refspecs: []string{"+HEAD:" + c.branch}})); err != nil {
		return err
	}
	c.pushed = id
	return nil
}

func anyError(results []wire.RefResult, err error) error {
	for _, r := range results {
		err = errors.Join(err, r.Err)
	}
	return err
}
