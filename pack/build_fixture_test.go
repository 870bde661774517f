package pack

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
)

// origin is a repository that packs are built from.
type origin struct {
	*gittest.Repo
	t      *testing.T
	format object.Format
	packs  []*Pack

	reads, readBytes atomic.Int64 // Of ReadAt on the packs.
}

func openOrigin(t *testing.T, repo *gittest.Repo) *origin {
	t.Helper()
	o := &origin{Repo: repo, t: t}
	o.format, _ = object.ParseFormat(repo.Git("rev-parse", "--show-object-format"))
	dir := repo.Git("rev-parse", "--path-format=absolute", "--git-path", "objects/pack")
	indexes, _ := filepath.Glob(filepath.Join(dir, "*.idx"))
	for _, index := range indexes {
		p, err := Open(t.Context(), OpenDir(t.Context(), dir), strings.TrimSuffix(filepath.Base(index), ".idx"), o.format, nil)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = p.Close() })
		p.file = meteredFile{p.file, o}
		o.packs = append(o.packs, p)
	}
	slices.SortStableFunc(o.packs, func(a, b *Pack) int { return b.Len() - a.Len() })
	return o
}

type meteredFile struct {
	File
	origin *origin
}

func (f meteredFile) ReadAt(p []byte, offset int64) (int, error) {
	f.origin.reads.Add(1)
	f.origin.readBytes.Add(int64(len(p)))
	return f.File.ReadAt(p, offset)
}

// list returns the objects that "git rev-list" finds, with hints.
func (o *origin) list(args ...string) []hinted {
	listing := o.Pipe(nil, append([]string{"rev-list", "--objects"}, args...)...)
	var objects []hinted
	for line := range strings.Lines(string(o.Pipe(listing, "cat-file", "--batch-check=%(objectname) %(objecttype) %(objectsize) %(rest)"))) {
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), " ", 4)
		var h hinted
		h.ID, _ = object.ParseID(fields[0])
		h.Type, _ = object.ParseType(fields[1])
		h.Size, _ = strconv.ParseInt(fields[2], 10, 64)
		for name := range strings.FieldsFuncSeq(fields[3], func(r rune) bool { return r == '/' }) {
			h.hint = NameHint(h.hint, []byte(name))
		}
		objects = append(objects, h)
	}
	return objects
}

func (o *origin) source(ctx context.Context, id object.ID) (*object.Reader, error) {
	for _, p := range o.packs {
		if pos, ok := p.index.Find(id); ok {
			return p.Read(ctx, pos)
		}
	}
	out, err := o.Try([]byte(id.String()), "cat-file", "--batch")
	if err != nil {
		return nil, err
	}
	header, content, _ := bytes.Cut(out[:len(out)-1], []byte("\n"))
	typ, err := object.ParseType(strings.Fields(string(header))[1])
	return readerOf(object.Info{ID: id, Type: typ, Size: int64(len(content))}, bytes.NewReader(content)), err
}

func readerOf(info object.Info, r io.Reader) *object.Reader {
	return &object.Reader{Info: info, ReadCloser: io.NopCloser(r)}
}

// builder adds each object from the first pack that has it, or else as loose.
func (o *origin) builder(objects []hinted, opts *BuildOptions) *Builder {
	b := NewBuilder(o.format, o.source, opts)
	left := slices.Clone(objects)
	for _, p := range o.packs {
		order, err := p.Order()
		if err != nil {
			o.t.Fatal(err)
		}
		ranks := make([]uint64, (p.Len()+63)/64)
		left = slices.DeleteFunc(left, func(h hinted) bool {
			pos, ok := p.index.Find(h.ID)
			if ok {
				ranks[order.Rank(pos)/64] |= 1 << (order.Rank(pos) % 64)
				b.SetHint(h.ID, h.hint)
			}
			return ok
		})
		b.AddStored(p, ranks)
	}
	for _, h := range left {
		b.Add(h.Info, h.hint)
	}
	return b
}

// gitSize returns the size of the pack that git makes of the revisions.
func (o *origin) gitSize(revs string, flags ...string) int64 {
	args := append([]string{"pack-objects", "-q", "--revs", "--stdout", "--delta-base-offset", "--no-use-bitmap-index"}, flags...)
	return int64(len(o.Pipe([]byte(revs+"\n"), args...)))
}

// judgement is what git finds in a pack.
type judgement struct {
	Stats
	data          []byte
	index         string // The path of git's index for it.
	deltas, depth int
}

// judge writes a self-contained pack, which git must find to hold the objects.
func (o *origin) judge(b *Builder, objects []hinted) judgement {
	o.t.Helper()
	var out bytes.Buffer
	stats, err := b.Write(o.t.Context(), &out)
	if err != nil {
		o.t.Fatal(err)
	}
	j := o.judgeBytes(out.Bytes(), objects)
	if j.Checksum != stats.Checksum || stats.Objects != len(objects) || b.Len() != len(objects) || stats.Bytes != j.Bytes {
		o.t.Errorf("got %+v for %d objects in %d bytes with checksum %s", stats, len(objects), j.Bytes, j.Checksum)
	}
	j.Stats = stats
	return j
}

func (o *origin) judgeBytes(data []byte, objects []hinted) judgement {
	o.t.Helper()
	name := filepath.Join(o.t.TempDir(), "judged")
	j := judgement{data: data, index: name + ".idx"}
	out := o.Pipe(data, "index-pack", "--stdin", "--rev-index", name+".pack")
	j.Checksum, _ = object.ParseID(strings.Fields(string(out))[1])
	j.Bytes = int64(len(data))
	var got, want []string
	for line := range strings.Lines(o.Git("verify-pack", "-v", j.index)) {
		fields := strings.Fields(line)
		if _, err := object.ParseID(fields[0]); err == nil {
			if got = append(got, fields[0]); len(fields) == 7 {
				depth, _ := strconv.Atoi(fields[5])
				j.deltas, j.depth = j.deltas+1, max(j.depth, depth)
			}
		}
	}
	for _, h := range objects {
		want = append(want, h.ID.String())
	}
	if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		o.t.Errorf("git finds %d objects, which are not the %d added", len(got), len(want))
	}
	return j
}

// editedFiles makes a history in which each commit changes a few lines in some
// of the files, packed as git would.
func editedFiles(t *testing.T, commits, files, perCommit int) *gittest.Repo {
	rng := rand.New(rand.NewPCG(3, 4))
	line := func() string { return fmt.Sprintf("value %x is set to %d\n", rng.Uint32(), rng.IntN(1000)) }
	contents := make([][]string, files)
	var script bytes.Buffer
	for n := range commits {
		fmt.Fprintf(&script, "commit refs/heads/main\ncommitter T <t@example.test> %d +0000\ndata 0\n", 1700000000+n)
		for _, i := range rng.Perm(files)[:perCommit] {
			for len(contents[i]) < 100 {
				contents[i] = append(contents[i], line())
			}
			contents[i] = slices.Insert(contents[i], rng.IntN(100), line(), line())
			body := strings.Join(contents[i], "")
			fmt.Fprintf(&script, "M 100644 inline d%d/file%d.txt\ndata %d\n%s\n", i%4, i, len(body), body)
		}
	}
	repo := gittest.Init(t, "--bare")
	repo.Pipe(script.Bytes(), "fast-import", "--quiet")
	repo.Git("repack", "-adfq")
	return repo
}

// pushedOneByOne returns a repository that got each commit of main as a thin
// pack, and completed it.
func pushedOneByOne(t *testing.T, from *gittest.Repo) *gittest.Repo {
	to := gittest.Init(t, "--bare")
	revs := ""
	for commit := range strings.FieldsSeq(from.Git("rev-list", "--reverse", "main")) {
		thin := from.Pipe([]byte(commit+"\n"+revs), "pack-objects", "-q", "--revs", "--thin", "--no-reuse-delta", "--no-use-bitmap-index", "--stdout")
		to.Pipe(thin, "index-pack", "--stdin", "--fix-thin")
		revs = "^" + commit + "\n"
	}
	to.Git("update-ref", "refs/heads/main", from.Git("rev-parse", "main"))
	return to
}
