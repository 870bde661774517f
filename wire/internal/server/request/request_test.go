package request

import (
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/object"
)

func FuzzRequests(f *testing.F) {
	id := strings.Repeat("a", 40)
	for _, lines := range [][]string{
		{"command=fetch", "", "want " + id, "have " + id, "deepen 1", "odb a%20b", "done"},
		{"command=ls-refs", "agent=x", "", "ref-prefix refs/"},
		{"want " + id + " ofs-delta", "shallow " + id, "filter tree:0"},
		{"have " + id, "done"},
		{"shallow " + id, id + " " + id + " refs/heads/a\x00atomic"},
		{"git-upload-pack /a.git\x00host=h\x00\x00version=2\x00"},
	} {
		var seed strings.Builder
		w := pktline.NewWriter(&seed)
		for _, line := range lines {
			if line == "" {
				w.Mark(pktline.Delim)
			} else {
				w.Line(line)
			}
		}
		w.Mark(pktline.Flush)
		if err := w.Send(); err != nil {
			f.Fatal(err)
		}
		f.Add(seed.String())
	}
	f.Fuzz(func(t *testing.T, input string) {
		const limit = 2
		reader := func() *Reader {
			return NewReader(strings.NewReader(input), Limits{1000, limit, limit, limit, limit, &Pool{Size: 1 << 20}})
		}
		var lengths []int
		if c, err := reader().Command(object.SHA1); err == nil {
			lengths = append(lengths, len(c.Fetch.Wants), len(c.Fetch.WantRefs), len(c.Fetch.Haves), len(c.LsRefs.Prefixes), len(c.ObjectInfo.IDs))
		}
		if f, _, err := reader().Wants(object.SHA1); err == nil {
			lengths = append(lengths, len(f.Wants), len(f.Shallow))
		}
		if haves, _, err := reader().Haves(); err == nil {
			lengths = append(lengths, len(haves))
		}
		if p, err := reader().Push(); err == nil {
			lengths = append(lengths, len(p.Updates), len(p.Shallow))
		}
		for _, n := range lengths {
			if n > limit {
				t.Errorf("lists of %v pass the limit", lengths)
			}
		}
		if d, err := ReadDaemon(pktline.NewReader(strings.NewReader(input))); err == nil && strings.Contains(d.Path+d.Host+d.Protocol, "\x00") {
			t.Errorf("a NUL is left in %q", d)
		}
	})
}
