package corpus

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/bench/internal/gitcmd"
)

// RandomIDs returns a file of n ids, one a line, drawn evenly from all objects.
func (c *Corpus) RandomIDs(ctx context.Context, n int) (string, error) {
	return Cached(c.Dir, fmt.Sprint("ids-", n), func(path string) error {
		all, err := gitcmd.Output(ctx, c.Plain, "cat-file", "--batch-all-objects", "--batch-check=%(objectname)")
		if err != nil {
			return err
		}
		ids, rng := strings.Fields(all), rand.New(rand.NewPCG(1, 0))
		var drawn []byte
		for range n {
			drawn = append(append(drawn, ids[rng.IntN(len(ids))]...), '\n')
		}
		return os.WriteFile(path, drawn, 0o666)
	})
}

// Listing returns a file of every object's id and path, as "git rev-list
// --objects" prints them.
func (c *Corpus) Listing(ctx context.Context) (string, error) {
	return Cached(c.Dir, "listing", func(path string) error {
		return writeFile(path, func(w io.Writer) error {
			return gitcmd.Pipe(ctx, c.Plain, nil, w, "rev-list", "--objects", "--all")
		})
	})
}

// Behind returns the commit n first parents below Head, or the first commit of
// a shorter history.
func (c *Corpus) Behind(ctx context.Context, n int) (string, error) {
	out, err := gitcmd.Output(ctx, c.Plain, "rev-list", "--first-parent", fmt.Sprint("-", n+1), c.Head)
	return out[strings.LastIndexByte(out, '\n')+1:], err
}

// TagsSince returns the annotated tags of the commits in the range have..Head.
func (c *Corpus) TagsSince(ctx context.Context, have string) (tags []string, err error) {
	commits, err := gitcmd.Output(ctx, c.Plain, "rev-list", c.Head, "^"+have)
	if err != nil {
		return nil, err
	}
	all, err := gitcmd.Output(ctx, c.Plain, "for-each-ref", "--format=%(objectname) %(*objectname)", "refs/tags")
	for line := range strings.SplitSeq(all, "\n") {
		if tag, target, _ := strings.Cut(line, " "); target != "" && strings.Contains(commits, target) {
			tags = append(tags, tag)
		}
	}
	return tags, err
}

// Receiver makes a repository at dir with the objects that one commit, have,
// reaches. If have is empty, so is the repository.
func (c *Corpus) Receiver(ctx context.Context, dir, have string) error {
	if have == "" {
		return gitcmd.Init(ctx, dir, c.Format)
	}
	behind, err := Cached(c.Dir, have+".git", func(dir string) error { return c.extract(ctx, c.Plain, dir, have) })
	if err != nil {
		return err
	}
	return Copy(behind, dir)
}

// LogPath returns a file of Head with a long history: the one that has been
// changed nearest to n times, so that a log of n commits must look far back.
func (c *Corpus) LogPath(ctx context.Context, n int) (string, error) {
	file, err := Cached(c.Dir, fmt.Sprint("path-", n), func(path string) error {
		changed, err := gitcmd.Output(ctx, c.Plain, "log", "-z", "--format=", "--name-only", "--no-renames", c.Head)
		if err != nil {
			return err
		}
		changes := map[string]int{}
		for name := range strings.SplitSeq(changed, "\x00") {
			changes[name]++
		}
		files, err := c.files(ctx)
		if err != nil {
			return err
		}
		distance := func(f treeFile) int { return max(changes[f.path]-n, n-changes[f.path]) }
		best := slices.MinFunc(files, func(a, b treeFile) int { return distance(a) - distance(b) })
		return os.WriteFile(path, []byte(best.path), 0o666)
	})
	if err != nil {
		return "", err
	}
	path, err := os.ReadFile(file)
	return string(path), err
}

type treeFile struct {
	mode, id, path string
	size           int
}

// files lists the regular files of Head, of which there is at least one.
func (c *Corpus) files(ctx context.Context) (files []treeFile, err error) {
	out, err := gitcmd.Output(ctx, c.Plain, "ls-tree", "-rlz", c.Head)
	if err != nil {
		return nil, err
	}
	for entry := range strings.SplitSeq(out, "\x00") {
		if !strings.HasPrefix(entry, "100") {
			continue
		}
		about, path, _ := strings.Cut(entry, "\t")
		f := treeFile{path: path}
		if _, err := fmt.Sscanf(about, "%s blob %s %d", &f.mode, &f.id, &f.size); err != nil {
			return nil, fmt.Errorf("tree entry %q: %w", entry, err)
		}
		files = append(files, f)
	}
	if len(files) == 0 {
		return nil, errors.New("HEAD has no files")
	}
	return files, nil
}

func writeFile(path string, write func(io.Writer) error) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	return errors.Join(write(f), f.Close())
}
