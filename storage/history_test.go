package storage_test

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

var tanglePaths = []string{"a", "b", "d/a", "d/b", "d/e/a", "d.x"}

// tangle makes branches c0 to c59 of a history with many merges and roots. Few
// contents and dates make for reverts, renames and ties.
func tangle(t *testing.T, rng *rand.Rand) *gittest.Repo {
	var script bytes.Buffer
	for n := range 60 {
		fmt.Fprintf(&script, "commit refs/heads/c%d\nmark :%d\ncommitter T <t@example.test> %d +0000\ndata <<.\n%[1]d\n.\n", n, n+1, 1700000000+n/2)
		for i, back := range rng.Perm(min(n, 6))[:min(n, []int{0, 1, 1, 1, 1, 1, 2, 2, 2, 2, 3}[rng.IntN(11)])] {
			fmt.Fprintf(&script, "%s :%d\n", []string{"from", "merge"}[min(i, 1)], n-back)
		}
		for range rng.IntN(4) {
			if name := tanglePaths[rng.IntN(len(tanglePaths))]; rng.IntN(4) == 0 {
				fmt.Fprintf(&script, "D %s\n", name)
			} else {
				fmt.Fprintf(&script, "M %s inline %s\ndata 1\n%d\n", []string{"644", "644", "755", "120000"}[rng.IntN(4)], name, rng.IntN(2))
			}
		}
	}
	git := gittest.Init(t, "--bare")
	git.Pipe(script.Bytes(), "fast-import", "--quiet")
	return git
}

func lines[T any](items []T) string {
	var text []string
	for _, item := range items {
		text = append(text, fmt.Sprint(item))
	}
	return strings.Join(text, "\n")
}

func TestHistoryAgreesWithGit(t *testing.T) {
	gittest.Heavy(t)
	for seed := range uint64(4) {
		rng := rand.New(rand.NewPCG(seed, 0))
		git := tangle(t, rng)
		if seed%2 == 1 {
			git.Git("commit-graph", "write", "--reachable")
		}
		repo, ctx := openRepo(t, git, nil), t.Context()
		agree := func(got string, args ...string) {
			t.Helper()
			out, _ := git.Try(nil, args...)
			want := strings.Split(strings.TrimSuffix(string(out), "\n"), "\n")
			if args[0] == "merge-base" {
				slices.Sort(want)
			}
			if got != lines(want) {
				t.Fatalf("seed %d, git %s:\n%s\nwe say:\n%s", seed, args, out, got)
			}
		}
		for range 15 {
			a, b := must(repo.Resolve(ctx, fmt.Sprint("c", 30+rng.IntN(30)))), must(repo.Resolve(ctx, fmt.Sprint("c", rng.IntN(60))))
			for range 3 {
				opts, args := randomLog(rng, a, b)
				var ids []object.ID
				for entry, err := range repo.Log(ctx, opts) {
					check(t, err)
					ids = append(ids, entry.ID)
				}
				agree(lines(ids), args...)
			}
			ahead, behind, err := repo.AheadBehind(ctx, a, b)
			check(t, err)
			agree(fmt.Sprint(ahead, "\t", behind), "rev-list", "--left-right", "--count", a.String()+"..."+b.String())
			agree(lines(slices.SortedFunc(slices.Values(must(repo.MergeBases(ctx, a, b))), object.ID.Compare)), "merge-base", "--all", a.String(), b.String())
			agree(rawDiff(must(repo.Diff(ctx, a, b, nil))), "diff-tree", "-r", "-M100%", a.String(), b.String())

			dir := []string{".", "d"}[rng.IntN(2)]
			last, err := repo.LastCommits(ctx, a, dir)
			if !errors.Is(err, fs.ErrNotExist) {
				check(t, err)
			}
			names := slices.Sorted(maps.Keys(last))
			listed, _ := git.Try(nil, "ls-tree", "--name-only", a.String()+":"+strings.TrimPrefix(dir, "."))
			if want := slices.Sorted(strings.FieldsSeq(string(listed))); !slices.Equal(names, want) {
				t.Fatalf("last commits of %v, want %v", names, want)
			}
			for _, name := range names {
				agree(last[name].String(), "rev-list", "-1", a.String(), "--", path.Join(dir, name))
			}
		}
	}
}

func randomLog(rng *rand.Rand, a, b object.ID) (*storage.LogOptions, []string) {
	opts, args := &storage.LogOptions{From: []object.ID{a}}, []string{"rev-list", a.String()}
	switch rng.IntN(3) {
	case 0:
		opts.From, args = append(opts.From, b), append(args, b.String())
	case 1:
		opts.Not, args = []object.ID{b}, append(args, "^"+b.String())
	}
	if opts.FirstParent = rng.IntN(4) == 0; opts.FirstParent {
		args = append(args, "--first-parent")
	}
	if rng.IntN(4) == 0 {
		opts.Skip, opts.Limit, args = 2, 3, append(args, "--skip=2", "-3")
	}
	for range rng.IntN(3) {
		opts.Paths = append(opts.Paths, append(tanglePaths, "d", "d/e/", ".")[rng.IntN(len(tanglePaths)+3)])
	}
	return opts, slices.Concat(args, []string{"--"}, opts.Paths)
}

func rawDiff(diffs []storage.FileDiff) string {
	var text []string
	for _, d := range diffs {
		status := "M\t" + d.To.Path
		switch {
		case d.From.Path == "":
			status = "A\t" + d.To.Path
		case d.To.Path == "":
			status = "D\t" + d.From.Path
		case d.From.Path != d.To.Path:
			status = "R100\t" + d.From.Path + "\t" + d.To.Path
		case d.From.Mode>>12 != d.To.Mode>>12:
			status = "T\t" + d.To.Path
		}
		text = append(text, fmt.Sprintf(":%s %s %s %s %s", d.From.Mode, d.To.Mode, d.From.ID, d.To.ID, status))
	}
	return lines(text)
}

func TestHistoryReadsTheCommitGraph(t *testing.T) {
	git := gittest.Init(t)
	first, middle, tip := git.Commit(nil), git.Commit(nil), git.Commit(nil)
	git.Git("commit-graph", "write", "--reachable")
	check(t, os.Remove(git.Path(".git/objects/"+middle[:2]+"/"+middle[2:])))
	if ahead, _, err := openRepo(t, git, nil).AheadBehind(t.Context(), oid(tip), oid(first)); ahead != 2 {
		t.Errorf("ahead %d: %v", ahead, err)
	}
}

func TestDiffHasALimit(t *testing.T) {
	git := gittest.History(t)
	_, err := openRepo(t, git, nil).Diff(t.Context(), object.ID{}, oid(git.Git("rev-parse", "main")), &storage.DiffOptions{MaxChanges: 3})
	if !strings.Contains(fmt.Sprint(err), "MaxChanges") {
		t.Error(err)
	}
}

func TestArchivesMatchGits(t *testing.T) {
	git := gittest.History(t)
	check(t, os.Chmod(git.Path("a.txt"), 0o755))
	git.Commit(map[string]string{".gitattributes": "doc export-ignore\n*.md export-ignore\n", strings.Repeat("long/", 40) + "é": "x", "src/deep/kept": "",
		"src/.gitattributes": "kept.md -export-ignore\n/deep/gone/ export-ignore\n", "src/deep/kept.md": "", "src/deep/gone/file": "", "z/kept.md": "", "z/other": "",
		"emptied/doc/file": "", "ignored/only/a.md": ""})
	repo := openRepo(t, git, nil)
	for _, format := range []string{"tar", "tar.gz", "zip"} {
		var ours bytes.Buffer
		check(t, repo.Archive(t.Context(), &ours, "main", &storage.ArchiveOptions{Format: format, Prefix: "p/"}))
		got, want := members(format, ours.Bytes()), members(format, git.Pipe(nil, "archive", "--format="+format, "--prefix=p/", "main"))
		if !slices.Equal(got, want) {
			t.Errorf("%s: got\n%s\nwant\n%s", format, lines(got), lines(want))
		}
	}
}

func members(format string, data []byte) (list []string) {
	sum := func(r io.Reader) object.ID { return blobID(string(must(io.ReadAll(r)))) }
	var stream io.Reader = bytes.NewReader(data)
	switch format {
	case "zip":
		z := must(zip.NewReader(bytes.NewReader(data), int64(len(data))))
		for _, f := range z.File {
			executable := f.Mode()&0o100 != 0 && f.Mode().IsRegular()
			list = append(list, fmt.Sprint(f.Name, f.Mode().Type(), executable, f.Modified.Unix(), sum(must(f.Open())), z.Comment))
		}
		return slices.Sorted(slices.Values(list))
	case "tar.gz":
		stream = must(gzip.NewReader(stream))
	}
	for r := tar.NewReader(stream); ; {
		h, err := r.Next()
		if err == io.EOF {
			return slices.Sorted(slices.Values(list))
		}
		list = append(list, fmt.Sprint(h.Name, h.Typeflag, h.Mode, h.Linkname, h.Uname, h.ModTime.Unix(), h.PAXRecords["comment"], sum(r)))
	}
}

func TestGitVerifiesSignatures(t *testing.T) {
	keygen, keys := gittest.Need(t, "ssh-keygen"), gittest.At(t, t.TempDir())
	must(exec.CommandContext(t.Context(), keygen, "-q", "-t", "ed25519", "-N", "", "-f", keys.Path("key")).Output())
	keys.Write("allowed", author.Email+" "+string(must(os.ReadFile(keys.Path("key.pub")))))
	sign := func(ctx context.Context, content []byte) (string, error) {
		cmd := exec.CommandContext(ctx, keygen, "-Y", "sign", "-n", "git", "-f", keys.Path("key"))
		cmd.Stdin = bytes.NewReader(content)
		out, err := cmd.Output()
		return string(out), err
	}
	for _, format := range []string{"sha1", "sha256"} {
		git := gittest.Init(t, "--bare", "--object-format="+format)
		git.Git("config", "gpg.ssh.allowedSignersFile", keys.Path("allowed"))
		repo := openRepo(t, git, nil)
		tag := &storage.TagRequest{Name: "v1", Message: "release", Tagger: author, Sign: sign}
		tag.Target = must(repo.Commit(t.Context(), &storage.CommitRequest{Author: author, Message: "signed", Sign: sign}))
		must(repo.Tag(t.Context(), tag))
		git.Git("verify-commit", "v1^{}")
		git.Git("verify-tag", "v1")
		git.Git("fsck", "--strict")
		if _, err := repo.Tag(t.Context(), tag); !errors.Is(err, refs.ErrConflict) {
			t.Errorf("a tag was replaced: %v", err)
		}
	}
}

func TestLogAndArchiveTakeWhatHasNoCommit(t *testing.T) {
	repo := must(storage.InitMemory(t.Context(), nil))
	defer repo.Close()
	tip, start := commitFiles(t, repo, map[string]string{"a": "1"}), time.Now()
	var listed []object.ID
	for entry, err := range repo.Log(t.Context(), &storage.LogOptions{Not: []object.ID{{}}}) {
		check(t, err)
		listed = append(listed, entry.ID)
	}
	var out bytes.Buffer
	check(t, repo.Archive(t.Context(), &out, "main^{tree}", nil))
	if h := must(tar.NewReader(&out).Next()); !slices.Equal(listed, []object.ID{tip}) || h.ModTime.Before(start.Add(-time.Hour)) {
		t.Errorf("the log is %v, and the file is from %v", listed, h.ModTime)
	}
}
