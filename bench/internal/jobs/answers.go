package jobs

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/bench/internal/corpus"
	"github.com/gitkeel/gitkeel/bench/internal/gitcmd"
	"github.com/gitkeel/gitkeel/bench/internal/suite"
)

// summarize describes a list, in its order.
func summarize(what string, items []string) string {
	sum := sha256.Sum256([]byte(strings.Join(items, "\n")))
	return fmt.Sprintf("%d %s, sum %x", len(items), what, sum[:8])
}

func fileSum(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	h := sha256.New()
	_, err = io.Copy(h, f)
	return fmt.Sprintf("%x", h.Sum(nil)[:16]), err
}

// objectsOf describes the objects that git finds in a repository.
func objectsOf(ctx context.Context, repo string) (string, error) {
	ids, err := gitcmd.Output(ctx, repo, "cat-file", "--batch-all-objects", "--batch-check=%(objectname)")
	return summarize("objects", strings.Fields(ids)), err
}

// contentsOf describes the branches, tags and objects that git finds in a repository.
func contentsOf(ctx context.Context, repo string) (string, error) {
	refs, err := gitcmd.Output(ctx, repo, "show-ref", "--heads", "--tags")
	if err != nil {
		return "", err
	}
	objects, err := objectsOf(ctx, repo)
	return summarize("refs", slices.Sorted(strings.SplitSeq(refs, "\n"))) + "; " + objects, err
}

// indexInto has git add a pack, which may be thin, to a repository.
func indexInto(ctx context.Context, repo, pack string) error {
	f, err := os.Open(pack)
	if err != nil {
		return err
	}
	defer f.Close()
	return gitcmd.Pipe(ctx, repo, f, nil, "-c", "core.fsync=none", "index-pack", "--stdin", "--fix-thin")
}

// objectsReceived has git index a pack, and describes the objects that are then
// in the repository. The repository starts with what one commit, have, reaches.
// Indexing is slow, so the answer is cached under the pack's checksum.
func objectsReceived(ctx context.Context, t *suite.Trial, pack, have string) (string, error) {
	sum, err := fileSum(pack)
	if err != nil {
		return "", err
	}
	file, err := corpus.Cached(filepath.Join(t.Corpus.Dir, "answers"), sum+have, func(path string) error {
		repo := filepath.Join(t.Dir, "receiver.git")
		if err := t.Corpus.Receiver(ctx, repo, have); err != nil {
			return err
		}
		if err := indexInto(ctx, repo, pack); err != nil {
			return err
		}
		answer, err := objectsOf(ctx, repo)
		if err != nil {
			return err
		}
		return os.WriteFile(path, []byte(answer), 0o666)
	})
	if err != nil {
		return "", err
	}
	answer, err := os.ReadFile(file)
	return string(answer), err
}
