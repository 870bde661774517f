package storage_test

import (
	"bufio"
	"bytes"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack/bundle"
)

func TestCreateBundle(t *testing.T) {
	gittest.Heavy(t)
	t.Parallel()
	for _, format := range []string{"sha1", "sha256"} {
		g := gittest.History(t, "--object-format="+format).Bare()
		r := openPlanned(t, g, nil)
		split := func(data []byte) (*bundle.Header, []string) {
			in := bufio.NewReader(bytes.NewReader(data))
			h, err := bundle.ReadHeader(in)
			if err != nil {
				t.Fatal(err)
			}
			slices.SortFunc(h.Prerequisites, object.ID.Compare)
			rest, _ := io.ReadAll(in)
			return h, packedIDs(t, r, rest)
		}
		for _, revs := range []string{"--all", "main", "HEAD side v5", "side..main", "v9..", "main side ^main~7", "--tags --branches", "side main~2"} {
			var ours bytes.Buffer
			if err := r.CreateBundle(t.Context(), &ours, strings.Fields(revs)...); err != nil {
				t.Fatal(revs, err)
			}
			header, objects := split(ours.Bytes())
			wantHeader, wantObjects := split(g.Pipe(nil, append([]string{"bundle", "create", "-q", "-"}, strings.Fields(revs)...)...))
			if !reflect.DeepEqual(header, wantHeader) || !slices.Equal(objects, wantObjects) {
				t.Errorf("%s: %+v with %d objects, want %+v with %d", revs, header, len(objects), wantHeader, len(wantObjects))
			}
		}

		// A reader that has only the prerequisites can use it.
		var b bytes.Buffer
		if err := r.CreateBundle(t.Context(), &b, "--all", "^side"); err != nil {
			t.Fatal(err)
		}
		reader := gittest.Clone(t, "file://"+g.Dir, "--bare", "--single-branch", "--no-tags", "-b", "side")
		reader.Write("new.bundle", b.String())
		reader.Git("fetch", "-q", "new.bundle", "refs/*:refs/*")
		if reader.Fsck(); reader.Refs() != g.Refs() {
			t.Errorf("refs differ:\n%s", reader.Refs())
		}

		for revs, want := range map[string]string{"": "empty", "main..main": "empty", "main~1": "empty", "nothing": "nothing", "a...b": "not supported", "-3": "not supported"} {
			if err := r.CreateBundle(t.Context(), io.Discard, strings.Fields(revs)...); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%q: %v", revs, err)
			}
		}
		shallow := openPlanned(t, gittest.Clone(t, "file://"+g.Dir, "--bare", "--depth=2"), nil)
		if err := shallow.CreateBundle(t.Context(), io.Discard, "main"); err == nil || !strings.Contains(err.Error(), "shallow") {
			t.Errorf("from a shallow repository: %v", err)
		}
	}
}
