// Package corpus prepares the repository that the jobs run on, and keeps what
// is derived from it in a work directory.
//
// The source is the user's repository or a generated one. Stock git copies it
// into one pack, so that every engine starts from the same bytes. Inputs such as
// lists of ids and prepared pushes are slow to make, so [Cached] makes each once
// and later runs find it by name.
package corpus

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/bench/internal/gitcmd"
)

// Branch is the only branch of a corpus.
const Branch = "refs/heads/master"

// Corpus is a repository's HEAD and tags, copied into one pack without bitmaps.
type Corpus struct {
	Name    string
	Format  string   // "sha1" or "sha256".
	Plain   string   // The copy. Nothing may write to it.
	Pack    string   // Its pack file.
	Head    string   // The id of Branch.
	Tips    []string // The distinct ids of all refs.
	Objects int
	Size    int64 // Of Pack.

	Dir string // Holds Plain and all that is derived from it.
}

// Work returns the work directory, for inputs that do not depend on the corpus.
func (c *Corpus) Work() string { return filepath.Dir(c.Dir) }

// Generated returns the corpus of a generated history.
func Generated(ctx context.Context, work string, scale float64) (*Corpus, error) {
	name := fmt.Sprintf("generated-%gx", scale)
	source, err := Cached(work, name+".git", func(dir string) error { return generate(ctx, dir, scale) })
	if err != nil {
		return nil, err
	}
	return Open(ctx, work, source)
}

// Open returns the corpus of the repository at source, which it only reads.
func Open(ctx context.Context, work, source string) (*Corpus, error) {
	facts, err := gitcmd.Output(ctx, source, "rev-parse", "--is-shallow-repository", "--show-object-format", "HEAD^{commit}")
	if err != nil {
		return nil, fmt.Errorf("%s is not a repository with a commit: %w", source, err)
	}
	fact := strings.Fields(facts)
	// Reading a partial clone would fetch into it.
	partial := gitcmd.Run(ctx, source, "config", "--get-regexp", `^(extensions\.partialclone|remote\..*\.promisor)$`) == nil
	if fact[0] == "true" || partial {
		return nil, fmt.Errorf("%s is a shallow or partial clone, and the jobs need a whole history", source)
	}
	refs, err := gitcmd.Output(ctx, source, "for-each-ref", "--format=create %(refname) %(objectname)", "refs/tags")
	if err != nil {
		return nil, err
	}
	if source, err = filepath.Abs(source); err != nil {
		return nil, err
	}
	name := filepath.Base(strings.TrimSuffix(source, string(filepath.Separator)+".git"))
	c := &Corpus{Name: strings.TrimSuffix(name, ".git"), Format: fact[1], Head: fact[2]}
	refs = strings.TrimSpace("create "+Branch+" "+c.Head+"\n"+refs) + "\n"
	for line := range strings.Lines(refs) {
		c.Tips = append(c.Tips, strings.Split(strings.TrimSpace(line), " ")[2])
	}
	slices.Sort(c.Tips)
	c.Tips = slices.Compact(c.Tips)
	sum := sha256.Sum256([]byte(refs))
	c.Dir = filepath.Join(work, fmt.Sprintf("%s-%x", c.Name, sum[:6]))

	c.Plain, err = Cached(c.Dir, "plain.git", func(dir string) error {
		if err := c.extract(ctx, source, dir, c.Tips...); err != nil {
			return err
		}
		if err := gitcmd.Pipe(ctx, dir, strings.NewReader(refs), nil, "-c", "core.fsync=none", "update-ref", "--stdin"); err != nil {
			return err
		}
		return gitcmd.Run(ctx, dir, "pack-refs", "--all")
	})
	if err != nil {
		return nil, err
	}
	return c, c.findPack()
}

// extract makes a repository at dir with no refs and one pack, of what tips reach.
func (c *Corpus) extract(ctx context.Context, source, dir string, tips ...string) error {
	if err := gitcmd.Init(ctx, dir, c.Format); err != nil {
		return err
	}
	in := strings.NewReader(strings.Join(tips, "\n") + "\n")
	// Git writes its temporary pack among the objects, so it must run in dir.
	objects, err := gitcmd.Output(ctx, source, "rev-parse", "--path-format=absolute", "--git-path", "objects")
	if err != nil {
		return err
	}
	if err := os.WriteFile(alternates(dir), []byte(objects+"\n"), 0o666); err != nil {
		return err
	}
	err = gitcmd.Pipe(ctx, dir, in, nil, "pack-objects", "-q", "--revs", "--delta-base-offset", "objects/pack/pack")
	return errors.Join(err, os.Remove(alternates(dir)))
}

func alternates(repo string) string { return filepath.Join(repo, "objects", "info", "alternates") }

func (c *Corpus) findPack() error {
	packs := Packs(filepath.Join(c.Plain, "objects", "pack"))
	if len(packs) != 1 {
		return fmt.Errorf("%s has %d packs, not one: remove it", c.Plain, len(packs))
	}
	c.Pack = packs[0]
	f, err := os.Open(c.Pack)
	if err != nil {
		return err
	}
	defer f.Close()
	var header struct{ Magic, Version, Objects uint32 }
	if err := binary.Read(f, binary.BigEndian, &header); err != nil {
		return err
	}
	c.Objects = int(header.Objects)
	c.Size, err = f.Seek(0, io.SeekEnd)
	return err
}
