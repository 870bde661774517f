package corpus

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/gitkeel/gitkeel/bench/internal/gitcmd"
)

// Push moves Branch by one commit, which adds a line to one file.
type Push struct {
	Old, New    string
	Thin, Whole []byte // Its pack as git sends it, and for a server that takes no thin one.
}

// Pushes returns n pushes that follow one another from Head. They have a Whole
// pack only on request.
func (c *Corpus) Pushes(ctx context.Context, n int, whole bool) (pushes []Push, err error) {
	file, err := Cached(c.Dir, fmt.Sprintf("pushes-%d-%t.json", n, whole), func(path string) error {
		pushes, err := c.makePushes(ctx, n, whole)
		if err != nil {
			return err
		}
		return writeFile(path, func(w io.Writer) error { return json.NewEncoder(w).Encode(pushes) })
	})
	if err != nil {
		return nil, err
	}
	data, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	return pushes, json.Unmarshal(data, &pushes)
}

func (c *Corpus) makePushes(ctx context.Context, n int, whole bool) (pushes []Push, err error) {
	repo, err := os.MkdirTemp(c.Dir, "tmp_")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(repo)
	if err := Copy(c.Plain, repo); err != nil {
		return nil, err
	}
	if err := c.extend(ctx, repo, n); err != nil {
		return nil, err
	}
	commits, err := gitcmd.Output(ctx, repo, "rev-list", "--reverse", c.Head+".."+Branch)
	if err != nil {
		return nil, err
	}
	old := c.Head
	for commit := range strings.FieldsSeq(commits) {
		p := Push{Old: old, New: commit}
		if p.Thin, err = p.pack(ctx, repo, "--thin"); err != nil {
			return nil, err
		}
		if whole {
			if p.Whole, err = p.pack(ctx, repo, "--no-thin"); err != nil {
				return nil, err
			}
		}
		pushes = append(pushes, p)
		old = commit
	}
	return pushes, nil
}

func (p Push) pack(ctx context.Context, repo, thin string) ([]byte, error) {
	var out bytes.Buffer
	in := strings.NewReader(p.New + "\n^" + p.Old + "\n")
	err := gitcmd.Pipe(ctx, repo, in, &out, "pack-objects", "-q", "--revs", "--stdout", "--delta-base-offset", thin)
	return out.Bytes(), err
}

// extend adds n commits to a copy's Branch. They edit up to 50 files, chosen
// from those whose size is between the median and the upper quartile.
func (c *Corpus) extend(ctx context.Context, repo string, n int) error {
	files, err := c.files(ctx)
	if err != nil {
		return err
	}
	slices.SortStableFunc(files, func(a, b treeFile) int { return a.size - b.size })
	files = files[len(files)/2 : len(files)*3/4+1]
	rand.New(rand.NewPCG(2, 0)).Shuffle(len(files), func(i, j int) { files[i], files[j] = files[j], files[i] })
	contents := make([]strings.Builder, min(50, n, len(files)))
	for i := range contents {
		if err := gitcmd.Pipe(ctx, repo, nil, &contents[i], "cat-file", "blob", files[i].id); err != nil {
			return err
		}
	}
	date, err := gitcmd.Output(ctx, repo, "log", "-1", "--format=%ct")
	if err != nil {
		return err
	}
	since, err := strconv.Atoi(date)
	if err != nil {
		return err
	}
	quote := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)
	return fastImport(ctx, repo, func(w io.Writer) {
		fmt.Fprintf(w, "reset %s\nfrom %s\n", Branch, c.Head)
		for i := range n {
			f, content := files[i%len(contents)], &contents[i%len(contents)]
			fmt.Fprintf(content, "Line %d of those that were pushed.\n", i)
			fmt.Fprintf(w, "commit %s\ncommitter bench <bench@example.com> %d +0000\n", Branch, since+60*(i+1))
			writeData(w, "Add a line\n")
			fmt.Fprintf(w, "M %s inline \"%s\"\n", f.mode, quote.Replace(f.path))
			writeData(w, content.String())
		}
	})
}
