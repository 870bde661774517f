package object_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
)

const (
	someID = "4b825dc642cb6eb9a060e54bf8d69288fbee4904"
	who    = "A U Thor <a@example.test> 1700000000 +0130"
	head   = "tree " + someID + "\n"
	people = "author " + who + "\ncommitter " + who + "\n"
	target = "object " + someID + "\ntype tree\ntag t\n"
)

func entry(mode, name string) string { return mode + " " + name + "\x00" + strings.Repeat("\x01", 20) }

func signed(line string) string { return head + "author " + line + "\ncommitter " + who + "\n\nm\n" }

// samples holds ordinary and odd objects, all of which can be parsed.
var samples = map[object.Type][]string{
	object.TypeCommit: {
		head + people + "\nplain\n",
		head + people + "change-id abc\ngpgsig -----BEGIN\n \n line\n -----END\nencoding latin1\n\n\xe9\n",
		head + people, head + people + "bare\n\nm", head + people + "\nNUL\x00\n", head + "\n",
		head + "committer " + who + "\nauthor " + who + "\n\nm\n",
		head + "author " + who + "\n" + people + "\nm\n",
		signed("<a@b> 1 +0000"), signed("A<a@b> 1 +0000"), signed("A <a@b>1 +0000"), signed("A"), signed(""),
		signed("A <a@b> <c@d> 1 +0000"), signed("A <a@b> 01 +0000"), signed("A <a@b> 1 +05300"),
		signed("A <a@b> 1 -0000"), signed("A <a@b> 99999999999999999999 +0000"), signed("A <a@b"), signed("A> <a@b> 1 +0000"),
	},
	object.TypeTag: {target + "tagger " + who + "\n\nm\n", target + "tagger " + who + "\n", target + "\nold\n", target + "tagger x\n\n"},
	object.TypeTree: {
		"", entry("100644", "lib.go") + entry("40000", "lib") + entry("100644", "lib0"),
		entry("040000", "d"), entry("100664", "f"), entry("100644", "b") + entry("100644", "a"),
		entry("100644", "a") + entry("100644", "a.b") + entry("40000", "a"), entry("100644", "a") + entry("100644", "a"),
		entry("40000", ".GIT"), entry("40000", "git~1"), entry("40000", ".git. "), entry("40000", ".g\u200cit"), entry("40000", ".github"),
		entry("40000", ".."), entry("40000", "."), entry("100644", "a/b"), entry("120000", ".gitmodules"),
	},
}

func reencode(f object.Format, typ object.Type, data []byte) ([]byte, error) {
	var parsed interface{ Encode() []byte }
	var err error
	switch typ {
	case object.TypeCommit:
		parsed, err = object.ParseCommit(f, data)
	case object.TypeTree:
		parsed, err = object.ParseTree(f, data)
	case object.TypeTag:
		parsed, err = object.ParseTag(f, data)
	default:
		return data, nil
	}
	if err != nil {
		return nil, err
	}
	return parsed.Encode(), nil
}

func TestHistoryKeepsItsIDs(t *testing.T) {
	for _, f := range []object.Format{object.SHA1, object.SHA256} {
		batch := gittest.History(t, "--object-format="+f.String()).Pipe(nil, "cat-file", "--batch", "--batch-all-objects")
		for len(batch) > 0 {
			var want, name string
			var size int
			line, rest, _ := bytes.Cut(batch, []byte("\n"))
			if _, err := fmt.Sscan(string(line), &want, &name, &size); err != nil {
				t.Fatal(err)
			}
			typ, _ := object.ParseType(name)
			data, err := reencode(f, typ, rest[:size])
			if id, _ := f.Hash(typ, data); err != nil || id.String() != want {
				t.Fatalf("%s %s became %s: %v", typ, want, id, err)
			}
			batch = rest[size+1:]
		}
	}
}

func FuzzCodecsKeepEveryByte(f *testing.F) {
	for typ, list := range samples {
		for _, s := range list {
			if _, err := reencode(object.SHA1, typ, []byte(s)); err != nil {
				f.Errorf("%s %q: %v", typ, s, err)
			}
			f.Add(uint8(typ), []byte(s))
		}
	}
	f.Fuzz(func(t *testing.T, typ uint8, data []byte) {
		object.Check(object.SHA1, object.Type(typ), data)
		_ = new(object.CommitLinks).Parse(object.SHA1, data)
		got, err := reencode(object.SHA1, object.Type(typ), data)
		if err == nil && !bytes.Equal(got, data) || err != nil && !errors.Is(err, object.ErrCorrupt) {
			t.Fatalf("%q became %q: %v", data, got, err)
		}
	})
}

func TestCheckAgreesWithGit(t *testing.T) {
	repo := gittest.Init(t, "--bare")
	ours := map[string][]object.Problem{}
	for typ, list := range samples {
		for _, s := range list {
			ours[repo.Literally(typ.String(), s)] = object.Check(object.SHA1, typ, []byte(s))
		}
	}
	report, _ := repo.Command("fsck", "--strict").CombinedOutput()
	report = bytes.ReplaceAll(report, []byte(": broken links"), nil) // The samples name absent objects.
	for id, problems := range ours {
		_, verdict, faulted := strings.Cut(string(report), id+": ")
		code, _, _ := strings.Cut(verdict, ":")
		found := slices.ContainsFunc(problems, func(p object.Problem) bool { return p.Code == code })
		if faulted && !found || !faulted && len(problems) > 0 {
			t.Errorf("%q: git says %q, we say %v", repo.Git("cat-file", "-p", id), code, problems)
		}
	}
}

func TestCommitFields(t *testing.T) {
	repo := gittest.Init(t, "--bare")
	for _, line := range []string{who, "A<a@b> 1 +0000", "A  <a@b> <c@d> 7 -0230", "A <a@b>5 +0100", " <> 1 +0000"} {
		c, _ := object.ParseCommit(object.SHA1, []byte(signed(line)))
		got := fmt.Sprintf("%s|%s|%d %s", c.Author.Name, c.Author.Email, c.Author.When.Unix(), c.Author.When.Format("-0700"))
		if want := repo.Git("log", "--format=%an|%ae|%ad", "--date=raw", repo.Literally("commit", signed(line))); got != want {
			t.Errorf("%q: got %s, want %s", line, got, want)
		}
		if c.Message = "edited\n"; !strings.Contains(string(c.Encode()), line+"\ncommitter "+who+"\n\nedited\n") {
			t.Errorf("editing the message changed more: %q", c.Encode())
		}
	}
	c, _ := object.ParseCommit(object.SHA1, []byte(samples[object.TypeCommit][1]))
	if got := fmt.Sprintf("%q", c.Headers); got != `[{"change-id" "abc"} {"gpgsig" "-----BEGIN\n\nline\n-----END"} {"encoding" "latin1"}]` {
		t.Errorf("headers: %s", got)
	}
	if got := (object.Signature{Name: "A>\n parent x", Email: "<e>"}).String(); got != "A parent x <e> 0 +0000" {
		t.Errorf("a name broke out of its line: %q", got)
	}
}

func TestSortIsGitsOrder(t *testing.T) {
	want := samples[object.TypeTree][1]
	tree, _ := object.ParseTree(object.SHA1, []byte(want))
	slices.Reverse(tree.Entries)
	if tree.Sort(); string(tree.Encode()) != want {
		t.Fatalf("got %v", tree.Entries)
	}
}

func TestScanTreeChanges(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	random := func() (tree object.Tree) {
		for i := range 60 {
			if rng.IntN(12) > 0 {
				id, _ := object.SHA1.Hash(object.TypeBlob, []byte{byte(rng.IntN(12) / 11)})
				mode := []object.Mode{object.ModeFile, object.ModeDir}[rng.IntN(12)/11]
				tree.Entries = append(tree.Entries, object.TreeEntry{Name: fmt.Sprint("f", i), Mode: mode, ID: id})
			}
		}
		tree.Sort()
		return tree
	}
	for range 300 {
		base, tree := random(), random()
		var got []object.TreeEntry
		for s := object.ScanTreeChanges(object.SHA1, tree.Encode(), base.Encode()); s.Next(); {
			got = append(got, object.TreeEntry{Name: string(s.Name()), Mode: s.Mode(), ID: s.ID()})
		}
		want := slices.DeleteFunc(tree.Entries, func(e object.TreeEntry) bool { return slices.Contains(base.Entries, e) })
		if !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	}
}

func TestVerify(t *testing.T) {
	id, _ := object.SHA256.Hash(object.TypeBlob, []byte("right"))
	info := object.Info{ID: id, Type: object.TypeBlob, Size: 5}
	for _, wrap := range []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.DataErrReader} {
		for _, content := range []string{"right", "wrong", "righ", "right!", ""} {
			_, err := io.ReadFull(object.Verify(info, wrap(strings.NewReader(content))), make([]byte, 5))
			if content == "right" && err != nil || content != "right" && !errors.Is(err, object.ErrCorrupt) {
				t.Errorf("%q: %v", content, err)
			}
		}
	}
}

func TestZeroID(t *testing.T) {
	text := strings.Repeat("0", 64)
	if id, err := object.SHA256.ParseID(text); err != nil || id != (object.ID{}) || object.SHA256.Hex(id) != text {
		t.Fatal(id, err)
	}
	_, err := object.SHA256.ParseID(someID)
	errtest.Says(t, err, "invalid sha256 object id")
}

func TestTreeKeepsAWideZeroID(t *testing.T) {
	data := "160000 s\x00" + string(make([]byte, object.SHA256.Size()))
	if tree, err := object.ParseTree(object.SHA256, []byte(data)); err != nil || string(tree.Encode()) != data {
		t.Errorf("got %+v, %v", tree, err)
	}
}
