package gitindex

import (
	"bytes"
	"crypto/sha1"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

func collect(t *testing.T, r *gittest.Repo, f object.Format) ([]string, error) {
	var ids []string
	for id, err := range IDs(t.Context(), vfs.OS{}, r.Path(".git"), f) {
		if err != nil {
			return ids, err
		}
		ids = append(ids, id.String())
	}
	slices.Sort(ids)
	return slices.Compact(ids), nil
}

// busy returns a work tree whose index has a partly valid cache tree, a resolved
// and an open conflict, a submodule, and a path too long for its length field.
func busy(t *testing.T, f object.Format) *gittest.Repo {
	r := gittest.Init(t, "--object-format="+f.String())
	head := r.Commit(map[string]string{"a": "a", "ab": "ab", "d/e/f": "f", "out/g": "g"})
	var info strings.Builder
	for _, e := range [][2]string{{"1", "solved"}, {"3", "solved"}, {"2", "open"}, {"0", strings.Repeat("long/", 900) + "x"}} {
		info.WriteString("100644 " + r.Literally("blob", e[0]+e[1]) + " " + e[0] + "\t" + e[1] + "\n")
	}
	info.WriteString("160000 " + head + " 0\tsub\n160000 " + head + " 2\tsolved\n")
	r.Pipe([]byte(info.String()), "update-index", "--index-info")
	r.Write("solved", "resolution")
	r.Git("add", "solved")
	return r
}

func TestAgreesWithGit(t *testing.T) {
	for _, f := range []object.Format{object.SHA1, object.SHA256} {
		r := busy(t, f)
		want := strings.Fields(r.Git("rev-list", "--objects", "--no-object-names", "--indexed-objects"))
		slices.Sort(want)
		if !slices.Contains(want, r.Literally("blob", "3solved")) || !slices.Contains(want, r.Git("rev-parse", "HEAD:d/e")) {
			t.Fatal("the fixture lacks an extension")
		}
		r.Write("intended", "later")
		for _, step := range []string{
			"update-index --index-version 2",
			"add -N intended",
			"update-index --index-version 4",
			"-c index.threads=3 -c core.untrackedCache=true update-index --force-write-index",
			"update-index --split-index",
		} {
			if r.Git(strings.Fields(step)...); strings.HasPrefix(step, "add") {
				want = slices.Sorted(slices.Values(append(want, r.Git("rev-parse", ":intended"))))
			}
			if got, err := collect(t, r, f); err != nil || !slices.Equal(got, want) {
				t.Errorf("%v after %s: got %v, %v, want %v", f, step, got, err, want)
			}
		}

		r.Write("a", "changed")
		r.Git("-c", "splitIndex.maxPercentChange=100", "add", "a")
		want = append(want, r.Git("rev-parse", ":a"))
		slices.Sort(want)
		if got, err := collect(t, r, f); err != nil || !slices.Equal(got, want) {
			t.Errorf("%v with a replaced entry: got %v, %v, want %v", f, got, err, want)
		}

		shared, _ := filepath.Glob(r.Path(".git/sharedindex.*"))
		for _, name := range shared {
			if err := os.Remove(name); err != nil {
				t.Fatal(err)
			}
		}
		if _, err := collect(t, r, f); !errors.Is(err, object.ErrCorrupt) {
			t.Errorf("%v without the shared index: %v", f, err)
		}
	}
}

func TestSparseDirectory(t *testing.T) {
	r := gittest.Init(t)
	if ids, err := collect(t, r, object.SHA1); ids != nil || err != nil {
		t.Errorf("without an index: %v, %v", ids, err)
	}
	r.Commit(map[string]string{"in/a": "a", "out/b": "b"})
	r.Git("sparse-checkout", "set", "--cone", "--sparse-index", "in")
	ids, err := collect(t, r, object.SHA1)
	if err != nil || !slices.Contains(ids, r.Git("rev-parse", "HEAD:out")) || slices.Contains(ids, r.Git("rev-parse", "HEAD:out/b")) {
		t.Errorf("got %v, %v, want the tree of out and not its blob", ids, err)
	}
}

func TestDamage(t *testing.T) {
	r := busy(t, object.SHA1)
	good, err := os.ReadFile(r.Path(".git/index"))
	if err != nil {
		t.Fatal(err)
	}
	body := string(good[:len(good)-sha1.Size])
	sealed := func(s string) string {
		sum := sha1.Sum([]byte(s))
		return s + string(sum[:])
	}
	for name, c := range map[string]struct {
		content string
		want    error
	}{
		"skipHash":            {body + string(make([]byte, sha1.Size)), nil},
		"optional extension":  {sealed(body + "Zzzz\x00\x00\x00\x01x"), nil},
		"mandatory extension": {sealed(body + "zzzz\x00\x00\x00\x00"), errors.ErrUnsupported},
		"version":             {sealed(body[:7] + "\x05" + body[8:]), errors.ErrUnsupported},
		"empty":               {"", object.ErrCorrupt},
		"checksum":            {string(bytes.Replace(good, []byte("d/e/f"), []byte("d/e/g"), 1)), object.ErrCorrupt},
		"cut entry":           {sealed(body[:100]), object.ErrCorrupt},
		"cut extension":       {sealed(body[:len(body)-1]), object.ErrCorrupt},
		"cut cache tree":      {sealed(body + "TREE\x00\x00\x00\x06\x001 0\nx"), object.ErrCorrupt},
	} {
		r.Write(".git/index", c.content)
		ids, err := collect(t, r, object.SHA1)
		if !errors.Is(err, c.want) || (err == nil) != (ids != nil) || err != nil && !strings.Contains(err.Error(), r.Path(".git/index")) {
			t.Errorf("%s: %d ids and %v, want %v", name, len(ids), err, c.want)
		}
	}
}

func FuzzParse(f *testing.F) {
	git := gittest.Init(f)
	git.Commit(map[string]string{"a": "a", "d/e": "e"})
	for _, flag := range []string{"--index-version=2", "--index-version=4", "--split-index"} {
		git.Git("update-index", flag)
		data, err := os.ReadFile(git.Path(".git/index"))
		if err != nil {
			f.Fatal(err)
		}
		f.Add(data[:len(data)-sha1.Size])
	}
	entry := strings.Repeat("\x01", 60) + "\x00\x01"
	f.Add([]byte("DIRC\x00\x00\x00\x02\x00\x00\x00\x01" + entry + "a\x00TREE\x00\x00\x00\x06\x00-1 0\n"))
	f.Add([]byte("DIRC\x00\x00\x00\x04\x00\x00\x00\x01" + entry + "\x00a\x00REUC\x00\x00\x00\x08a\x000\x000\x000\x00"))
	f.Fuzz(func(t *testing.T, body []byte) {
		x, err := parse(slices.Concat(body, make([]byte, sha1.Size)), object.SHA1)
		if err != nil && !errors.Is(err, object.ErrCorrupt) && !errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("unclassified error: %v", err)
		}
		if len(x.ids)*sha1.Size > len(body) {
			t.Errorf("%d ids in %d bytes", len(x.ids), len(body))
		}
	})
}
