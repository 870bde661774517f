package local

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

func TestCrowdFindsTheFirstCopyWithOneProbe(t *testing.T) {
	g, _ := gittest.Random(t, 1, 10, false)
	objects := g.Objects()
	for i := range 2 * minCrowd {
		extra := g.Literally("blob", fmt.Sprint(i/2)) // Each is in two packs.
		objects = append(objects, extra)
		g.Pipe(fmt.Appendf(nil, "%s\n%s\n", extra, objects[i]), "pack-objects", "-q", "objects/pack/pack")
	}
	s := Open(t.Context(), vfs.OS{}, g.Path("objects"), Options{Logger: slog.New(slog.DiscardHandler)})
	defer s.Close()
	v, err := s.View(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer v.Release()
	if v.crowd.table.Load() != nil {
		t.Error("the table was built before anything asked")
	}
	var credit int64
	for round := range 2 {
		credit = v.crowd.credit.Load()
		for _, hex := range append(objects, strings.Repeat("1", 40)) {
			id, _ := object.ParseID(hex)
			if got, want := fmt.Sprint(v.Find(id)), fmt.Sprint(v.findFrom(0, id)); got != want {
				t.Errorf("round %d: %s is at %s, want %s", round, id, got, want)
			}
		}
	}
	if spent := credit - v.crowd.credit.Load(); spent != 0 {
		t.Errorf("the second round asked %d packs in turn", spent)
	}
}
