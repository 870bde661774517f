package storage_test

import (
	"bytes"
	"compress/zlib"
	"crypto/sha1"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

// crafted builds a pack that git would take too long to make, or refuse to.
type crafted struct {
	entries bytes.Buffer
	count   uint32
	z       *zlib.Writer
}

const refDelta = 7

func (c *crafted) entry(kind byte, size int64, base, content []byte) {
	head := []byte{kind<<4 | byte(size&15)}
	if size > 15 {
		head = binary.AppendUvarint([]byte{head[0] | 0x80}, uint64(size>>4))
	}
	c.entries.Write(append(head, base...))
	if c.count++; c.z == nil {
		c.z = must(zlib.NewWriterLevel(nil, zlib.BestSpeed))
	}
	c.z.Reset(&c.entries)
	must(c.z.Write(content))
	must(0, c.z.Close())
}

func (c *crafted) add(t object.Type, content []byte) object.ID {
	c.entry(byte(t), int64(len(content)), nil, content)
	return must(object.SHA1.Hash(t, content))
}

func (c *crafted) delta(base object.ID, baseSize, size uint64, instructions string) {
	delta := append(binary.AppendUvarint(binary.AppendUvarint(nil, baseSize), size), instructions...)
	c.entry(refDelta, int64(len(delta)), base.Bytes(), delta)
}

func (c *crafted) file(name, content string) object.TreeEntry {
	return object.TreeEntry{Name: name, Mode: object.ModeFile, ID: c.add(object.TypeBlob, []byte(content))}
}

func (c *crafted) dir(name string, entries ...object.TreeEntry) object.TreeEntry {
	tree := object.Tree{Entries: entries}
	tree.Sort()
	return object.TreeEntry{Name: name, Mode: object.ModeDir, ID: c.add(object.TypeTree, tree.Encode())}
}

// copies returns an entry under so many names.
func copies(e object.TreeEntry, n int) (entries []object.TreeEntry) {
	for i := range n {
		entries = append(entries, object.TreeEntry{Name: fmt.Sprint(i, e.Name), Mode: e.Mode, ID: e.ID})
	}
	return entries
}

// nest returns so many levels of directories, each with width copies of the next.
func (c *crafted) nest(e object.TreeEntry, levels, width int) object.TreeEntry {
	for range levels {
		e = c.dir("d", copies(e, width)...)
	}
	return e
}

// push commits the entries on top of main, and sends all that c holds.
func (c *crafted) push(t *testing.T, repo *storage.Repository, entries ...object.TreeEntry) error {
	u, text := refs.Update{Name: "refs/heads/main"}, "tree "+c.dir("", entries...).ID.String()
	if old, err := repo.Ref(t.Context(), u.Name); err == nil {
		u.Old, text = old.ID, text+"\nparent "+old.ID.String()
	}
	u.New = c.add(object.TypeCommit, []byte(text+"\nauthor A <a@b> 1 +0000\ncommitter A <a@b> 1 +0000\n\ncrafted\n"))
	pack := slices.Concat(binary.BigEndian.AppendUint32([]byte("PACK\x00\x00\x00\x02"), c.count), c.entries.Bytes())
	sum := sha1.Sum(pack)
	c.entries, c.count = bytes.Buffer{}, 0
	return receive(t.Context(), repo, append(pack, sum[:]...), u)
}

// sendMain returns how many objects a fetch of main gets.
func sendMain(t *testing.T, repo *storage.Repository, filter string, haves ...object.ID) (int, error) {
	req := &storage.PackRequest{Wants: []object.ID{must(repo.Resolve(t.Context(), "main"))}, Haves: haves, Thin: true}
	if filter != "" {
		req.Filter = must(storage.ParseFilter(filter))
	}
	plan, err := repo.PlanPack(t.Context(), req)
	if err != nil {
		return 0, err
	}
	defer plan.Close()
	_, err = plan.Write(t.Context(), io.Discard)
	return plan.Len(), err
}

func limited(t *testing.T, limits storage.Limits, config ...string) *storage.Repository {
	opts := newSpy().options(config...)
	opts.Limits = limits
	repo := must(storage.InitMemory(t.Context(), &storage.InitOptions{Branch: "main", Options: *opts}))
	t.Cleanup(func() { check(t, repo.Close()) })
	return repo
}

func refusedBy(t *testing.T, limit string, err error) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), "limit "+limit) {
		t.Errorf("got %v, want a refusal by %s", err, limit)
	}
}

// slowRules would each take the product of their length and a name's.
func slowRules(suffix string) string {
	return strings.Repeat("*"+strings.Repeat("a", 1000)+"[b]"+suffix+"\n", 500)
}

var slowName = strings.Repeat("a", 4000)

// Each of these asks for far more than a default allows.
var excesses = map[string]func(*testing.T, *crafted, *storage.Repository) error{
	"MaxObjects": func(t *testing.T, c *crafted, repo *storage.Repository) error {
		c.count = 4_000_000_000
		return c.push(t, repo)
	},
	"MaxObjectSize": func(t *testing.T, c *crafted, repo *storage.Repository) error {
		c.entry(byte(object.TypeTree), 1<<30, nil, make([]byte, 1<<20))
		return c.push(t, repo)
	},
	"MaxDeltaDepth": func(t *testing.T, c *crafted, repo *storage.Repository) error {
		base := c.add(object.TypeBlob, []byte("start"))
		for i := range 10_001 {
			next := fmt.Sprintf("%05d", i)
			c.delta(base, 5, 5, "\x05"+next)
			base = blobID(next)
		}
		return c.push(t, repo)
	},
	"MaxExpansion": func(t *testing.T, c *crafted, repo *storage.Repository) error {
		c.delta(c.add(object.TypeBlob, make([]byte, 1<<16)), 1<<16, 1<<36, strings.Repeat("\x80", 1<<20))
		return c.push(t, repo)
	},
	"MaxTreeDepth in a first push": func(t *testing.T, c *crafted, repo *storage.Repository) error {
		return c.push(t, repo, c.nest(c.file("f", ""), 3000, 1))
	},
	"MaxTreeDepth in a later push": func(t *testing.T, c *crafted, repo *storage.Repository) error {
		check(t, c.push(t, repo, c.file("g", "g")))
		return c.push(t, repo, c.nest(c.file("f", ""), 3000, 1))
	},
	"MaxAttributesSize in one file": func(t *testing.T, c *crafted, repo *storage.Repository) error {
		const line = "a odb=x\n"
		rules := object.TreeEntry{Name: ".gitattributes", Mode: object.ModeFile, ID: c.add(object.TypeBlob, bytes.Repeat([]byte(line), 4<<20))}
		return c.push(t, repo, rules)
	},
	"MaxAttributesSize along a path": func(t *testing.T, c *crafted, repo *storage.Repository) error {
		rules := c.file(".gitattributes", strings.Repeat("a-rather-long-name-for-a-file.jpg odb=media\n", 20_000))
		dir := c.dir("d", rules)
		for range 1000 {
			dir = c.dir("d", rules, dir)
		}
		return c.push(t, repo, dir)
	},
	"MaxPatternCost of routing": func(t *testing.T, c *crafted, repo *storage.Repository) error {
		return c.push(t, repo, append(copies(c.file(slowName, ""), 500), c.file(".gitattributes", slowRules(" odb=media")))...)
	},
	"MaxPatternCost of a sparse filter": func(t *testing.T, c *crafted, repo *storage.Repository) error {
		check(t, c.push(t, repo, append(copies(c.file(slowName, ""), 500), c.file("sparse", slowRules("")))...))
		_, err := sendMain(t, repo, "sparse:oid=main:sparse")
		return err
	},
	"MaxPatternCost of an archive": func(t *testing.T, c *crafted, repo *storage.Repository) error {
		check(t, c.push(t, repo, append(copies(c.file(slowName, ""), 500), c.file(".gitattributes", slowRules(" export-ignore")))...))
		return repo.Archive(t.Context(), io.Discard, "main", nil)
	},
	"MaxAttributesSize of an archive": func(t *testing.T, c *crafted, _ *storage.Repository) error {
		repo := must(storage.InitMemory(t.Context(), nil)) // With no ODB, a push reads no rules.
		defer repo.Close()
		check(t, c.push(t, repo, c.file(".gitattributes", strings.Repeat("a export-ignore\n", 1<<19))))
		return repo.Archive(t.Context(), io.Discard, "main", nil)
	},
	"MaxSparseSize": func(t *testing.T, c *crafted, repo *storage.Repository) error {
		check(t, c.push(t, repo, c.file("sparse", strings.Repeat("a\n", 4<<20))))
		_, err := sendMain(t, repo, "sparse:oid=main:sparse")
		return err
	},
}

func TestDefaultLimitsRefuseCheaply(t *testing.T) {
	for name, exceed := range excesses {
		t.Run(name, func(t *testing.T) {
			if t.Parallel(); gittest.Capped(t, 160) {
				refusedBy(t, strings.Fields(name)[0], exceed(t, new(crafted), limited(t, storage.Limits{})))
			}
		})
	}
}

func TestLimitsCanBeSetAndLifted(t *testing.T) {
	use := func(limits storage.Limits, config ...string) error {
		c, repo := new(crafted), limited(t, limits, config...)
		zeros := c.add(object.TypeBlob, make([]byte, 1<<16))
		c.delta(zeros, 1<<16, 1<<19, strings.Repeat("\x80", 8))
		c.delta(blobID(string(make([]byte, 1<<19))), 1<<19, 1, "\x01x")
		err := c.push(t, repo, c.nest(c.file("f", "f"), 3, 1), c.file(".gitattributes", strings.Repeat("*.jpg odb=media\n", 50)))
		if err == nil {
			_, err = sendMain(t, repo, "sparse:oid=main:.gitattributes")
		}
		return err
	}
	for name, limits := range map[string]storage.Limits{
		"MaxObjects (3)":        {MaxObjects: 3},
		"MaxObjectSize (50)":    {MaxObjectSize: 50},
		"MaxDeltaDepth (1)":     {MaxDeltaDepth: 1},
		"MaxExpansion (1)":      {MaxExpansion: 1},
		"MaxTreeDepth":          {MaxTreeDepth: 2},
		"MaxSparseSize (9)":     {MaxSparseSize: 9},
		"MaxAttributesSize (9)": {MaxAttributesSize: 9},
		"MaxPatternCost (1)":    {MaxPatternCost: 1},
	} {
		refusedBy(t, name, use(limits))
	}
	refusedBy(t, "MaxTreeDepth or core.maxTreeDepth (2)", use(storage.Limits{}, "core.maxTreeDepth=2"))
	check(t, use(storage.Limits{}, "core.maxTreeDepth=3"))
	check(t, use(storage.Limits{MaxObjects: -1, MaxObjectSize: -1, MaxDeltaDepth: -1, MaxExpansion: -1,
		MaxTreeDepth: -1, MaxSparseSize: -1, MaxAttributesSize: -1, MaxPatternCost: -1}, "core.maxTreeDepth=2"))
}

func TestDeepTreeDoesNotStopMaintenance(t *testing.T) {
	c, repo := new(crafted), limited(t, storage.Limits{}, "odb.media.minSize=1")
	check(t, c.push(t, repo, c.nest(c.file("f", "f"), 20, 1)))
	check(t, repo.EditConfig(t.Context(), func(e *storage.ConfigEdit) error { e.Set("core.maxTreeDepth", "10"); return nil }))
	_, err := sendMain(t, repo, "")
	refusedBy(t, "MaxTreeDepth", err)
	must(repo.GC(t.Context(), nil))
	if back, away := must(repo.Restore(t.Context(), nil)), must(repo.Offload(t.Context(), nil)); back.Objects != 1 || away != back {
		t.Errorf("restored %+v, offloaded %+v", back, away)
	}
}

// The tree has a trillion paths, and 12 distinct directories.
func TestRepeatedSubtreesAreCheapEverywhere(t *testing.T) {
	if t.Parallel(); !gittest.Capped(t, 96) {
		return
	}
	const levels = 12
	ctx, c, backend := t.Context(), new(crafted), newSpy()
	repo := openRepo(t, gittest.Init(t, "--bare"), backend.options("odb.media.cacheSize=0"))
	sparse := c.file("sparse", "/d/1d/\n!2d/\n")
	check(t, c.push(t, repo, c.nest(c.file(".jpg", "first"), levels, 10), sparse))
	first := must(repo.Resolve(ctx, "main"))
	check(t, c.push(t, repo, c.nest(c.file(".jpg", "second"), levels, 10), sparse, c.file(".gitattributes", "d/3d/**/7d/*.jpg odb=media\n")))
	second := must(repo.Resolve(ctx, "main"))
	if backend.holds("first") || !backend.holds("second") {
		t.Error("the push routed the wrong blobs")
	}

	const commits, trees, blobs = 2, 2 * (levels + 1), 4
	fetches := func() {
		for filter, want := range map[string]int{
			"":                             commits + trees + blobs,
			"blob:none":                    commits + trees,
			"blob:limit=7":                 commits + trees + 2,
			"tree:5":                       commits + 2*5 + 2,
			"object:type=tree":             1 + trees,
			"sparse:oid=main:sparse":       commits + trees + 2,
			"combine:tree:99+blob:limit=6": commits + trees + 1,
		} {
			if got, err := sendMain(t, repo, filter); err != nil || got != want {
				t.Errorf("with the filter %q: %d objects, want %d; %v", filter, got, want, err)
			}
		}
		if got, err := sendMain(t, repo, "", first); err != nil || got != 1+trees/2+2 {
			t.Errorf("the second commit alone: %d objects; %v", got, err)
		}
	}
	fetches()
	must(repo.GC(ctx, &storage.GCOptions{Full: true, Prune: "now"}))
	if moved := must(repo.Offload(ctx, nil)); moved.Objects != 1 || !backend.holds("first") {
		t.Errorf("offload moved %+v", moved)
	}
	fetches()
	for problem, err := range repo.Fsck(ctx, &storage.FsckOptions{External: true}) {
		t.Error(problem, err)
	}
	if moved := must(repo.Restore(ctx, nil)); moved.Objects != 2 {
		t.Errorf("restore moved %+v", moved)
	}
	if last := must(repo.LastCommits(ctx, second, "")); last["d"] != second || last["sparse"] != first {
		t.Errorf("last commits: %v", last)
	}

	for _, from := range []object.ID{{}, first} {
		_, err := repo.Diff(ctx, from, second, nil)
		refusedBy(t, "MaxChanges", err)
	}
	var out bytes.Buffer
	if refusedBy(t, "MaxPaths", repo.Archive(ctx, &out, "main", nil)); out.Len() > 0 {
		t.Errorf("%d bytes of the archive were written", out.Len())
	}

	// Few enough paths, but they would fill 4 GB.
	long := c.dir(slowName, c.nest(c.file("f", "f"), 6, 9))
	check(t, c.push(t, repo, long))
	_, err := repo.Diff(ctx, object.ID{}, must(repo.Resolve(ctx, "main")), nil)
	refusedBy(t, "MaxChanges", err)
}
