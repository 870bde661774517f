package bundle

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
)

const someID = "4b825dc642cb6eb9a060e54bf8d69288fbee4904"

func read(text string) (*Header, error) { return ReadHeader(bufio.NewReader(strings.NewReader(text))) }

func TestRoundTripWithGit(t *testing.T) {
	for _, format := range []string{"sha1", "sha256"} {
		repo := gittest.History(t, "--object-format="+format)
		for _, c := range []struct {
			args          []string
			filter        string
			prerequisites int
		}{
			{[]string{"--all"}, "", 0},
			{[]string{"main~2..main"}, "", 1},
			{[]string{"--filter=blob:none", "main"}, "blob:none", 0},
		} {
			r := bufio.NewReader(bytes.NewReader(repo.Pipe(nil, append([]string{"bundle", "create", "-"}, c.args...)...)))
			h, err := ReadHeader(r)
			if err != nil {
				t.Fatal(err)
			}
			if h.Format.String() != format || h.Filter != c.filter || len(h.Prerequisites) < c.prerequisites || len(h.Refs) == 0 {
				t.Errorf("%s %v: got %+v", format, c.args, h)
			}
			var ours, heads bytes.Buffer
			if _, err := h.WriteTo(&ours); err != nil {
				t.Fatal(err)
			}
			if _, err := io.Copy(&ours, r); err != nil {
				t.Fatal(err)
			}
			for _, ref := range h.Refs {
				fmt.Fprintln(&heads, repo.Git("rev-parse", ref.Name), ref.Name)
			}
			repo.Write("ours.bundle", ours.String())
			repo.Git("bundle", "verify", "ours.bundle")
			if got := repo.Git("bundle", "unbundle", "ours.bundle") + "\n"; got != heads.String() {
				t.Errorf("%s %v: git found\n%swant\n%s", format, c.args, got, &heads)
			}
		}
	}
}

func TestBadHeaders(t *testing.T) {
	for text, want := range map[string]error{
		"":                                       ErrNotBundle,
		"# v4 git bundle\n\n":                    ErrNotBundle,
		signatureV2 + someID + " HEAD\n":         object.ErrCorrupt,
		signatureV2 + someID + "\n\n":            object.ErrCorrupt,
		signatureV2 + "@filter=blob:none\n\n":    object.ErrCorrupt,
		signatureV3 + "@novelty\n\n":             errors.ErrUnsupported,
		signatureV3 + "@object-format=md5\n\n":   errors.ErrUnsupported,
		signatureV2 + strings.Repeat("a", 1<<17): object.ErrCorrupt,
		signatureV3 + "@object-format=sha256\n" + someID + " HEAD\n\n": object.ErrCorrupt,
	} {
		if _, err := read(text); !errors.Is(err, want) {
			t.Errorf("%.60q: got %v, want %v", text, err, want)
		}
	}
}

func TestLongComment(t *testing.T) {
	h, err := read(signatureV2 + "-" + someID + " " + strings.Repeat("a", 1<<18) + "\n" + someID + " HEAD\n\n")
	if err != nil || len(h.Prerequisites) != 1 || len(h.Refs) != 1 {
		t.Errorf("got %+v, %v", h, err)
	}
}

func TestWriteRefusesWhatWouldBreakALine(t *testing.T) {
	id, _ := object.ParseID(someID)
	for cause, h := range map[string]Header{
		"invalid ref name": {Refs: []Ref{{"a\n" + someID + " b", id}}},
		"invalid filter":   {Filter: "blob:none\n"},
		"is no sha256 id":  {Format: object.SHA256, Refs: []Ref{{"HEAD", id}}},
	} {
		n, err := h.WriteTo(io.Discard)
		errtest.Says(t, err, cause)
		if n != 0 {
			t.Errorf("%+v: wrote %d bytes, %v", h, n, err)
		}
	}
}

func FuzzReadHeader(f *testing.F) {
	f.Add(signatureV2 + "-" + someID + " subject\n" + someID + " HEAD\n\n")
	f.Add(signatureV3 + "@object-format=sha1\n@filter=tree:0\n\n")
	f.Fuzz(func(t *testing.T, text string) {
		h, err := read(text)
		if err != nil {
			return
		}
		var again strings.Builder
		if _, err := h.WriteTo(&again); err != nil {
			return
		}
		if got, err := read(again.String()); err != nil || !reflect.DeepEqual(got, h) {
			t.Errorf("got %+v, %v, want %+v", got, err, h)
		}
	})
}
