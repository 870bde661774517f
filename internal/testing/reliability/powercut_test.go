package reliability

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
)

// cut is what one power cut left.
type cut struct {
	vfstest.Image
	when string
	done bool // The operation had been acknowledged.
}

// digest tells images apart by all but their times and temporary names.
func digest(im vfstest.Image) [sha256.Size]byte {
	sum := sha256.New()
	for _, e := range im {
		if before, _, temporary := strings.Cut(e.Path, "tmp_"); temporary {
			e.Path = before + path.Ext(e.Path)
		}
		fmt.Fprintf(sum, "%s\x00%d\x00%s", e.Path, len(e.Data), e.Data)
	}
	return [sha256.Size]byte(sum.Sum(nil))
}

// state is all that matters about a cut.
type state struct {
	digest [sha256.Size]byte
	done   bool
}

// differing picks every operation on files, and on the other stores those that
// are mostly about refs.
func differing(store, op string) bool { return store == "files" || op == "push" || op == "transaction" }

// cuts runs the operation, with power cuts before each call that changes the
// disk and at the end. It returns the distinct outcomes, and how many points
// there were. The calls that skip picks do nothing.
func (tr *trial) cuts(t *testing.T, skip func(vfstest.Call) bool) (cuts []cut, points int) {
	m, err := boot(t, tr.start.Disk(), tr.store)
	defer m.stop()
	check(t, err)
	luck, seen := rand.New(rand.NewPCG(1, 2)), map[state]bool{}
	lucks := []*rand.Rand{nil, luck, luck}
	if !differing(tr.store, tr.name) {
		lucks = lucks[:2]
	}
	at := func(when string, done bool) {
		if points++; !done && !sampled(t, points) {
			return
		}
		for _, luck := range lucks {
			left := m.disk.Cut(luck)
			if key := (state{digest(left), done}); !seen[key] {
				cuts, seen[key] = append(cuts, cut{left, when, done}), true
			}
		}
	}
	m.disk.OnCall(func(c vfstest.Call) error {
		if c.Changes() {
			at(fmt.Sprint("before ", c), m.acknowledged.Load())
		}
		if skip != nil && skip(c) {
			return vfstest.ErrSkip
		}
		return nil
	})
	check(t, tr.run(m))
	m.disk.OnCall(nil)
	at("at the end", true)
	return cuts, points
}

// restart verifies what a cut left, and then has more done with it.
func (tr *trial) restart(t *testing.T, c cut, more func(*machine) error) error {
	key := state{digest(c.Image), c.done}
	if more == nil && tr.verified[key] {
		return nil
	}
	m, err := boot(t, c.Disk(), tr.store)
	defer m.stop()
	if err == nil {
		err = tr.verify(m, c.done)
	}
	if err == nil && more != nil {
		err = more(m)
	}
	if err != nil {
		return fmt.Errorf("power cut %s: %w", c.when, err)
	}
	tr.verified[key] = true
	return nil
}

func TestPowerCuts(t *testing.T) {
	var points, states atomic.Int64
	judge := new(judge)
	t.Cleanup(func() {
		t.Logf("%d crash points left %d states, of which git could tell %d apart", points.Load(), states.Load(), judge.runs.Load())
	})
	eachTrial(t, everyTrial, func(t *testing.T, tr *trial) {
		cuts, n := tr.cuts(t, nil)
		points.Add(int64(n))
		states.Add(int64(len(cuts)))
		for _, c := range cuts {
			check(t, tr.restart(t, c, func(m *machine) error {
				if err := judge.fsck(t, m, c.Image, tr.store); err != nil || !differing(tr.store, tr.name) {
					return err
				}
				return tr.finish(t, m)
			}))
		}
	})
}

// Each kind of sync is dropped in turn, and some power cut must then show a loss.
func TestPowerCutsCatchAMissingSync(t *testing.T) {
	if stride > 1 {
		t.Skip("it needs every crash point")
	}
	needed := map[string][]string{
		"files/write":          {"sync objects/tmp_obj", "syncdir objects/[0-9a-f]{2}$", "syncdir objects$", "sync odb/.+/tmp", "syncdir odb/.+/[0-9a-f]{2}$"},
		"files/push":           {`sync \.pack$`, `sync \.idx$`, "syncdir objects/pack", "sync packed-refs", "sync refs/heads", "syncdir refs/heads$", "syncdir refs/heads/a$"},
		"files/offload":        {"sync odb/.+/tmp", "syncdir odb/.+/[0-9a-f]{2}$"},
		"files/pruning gc":     {`sync \.pack$`, "syncdir objects/pack", "syncdir repo.git$"},
		"reftable/transaction": {`sync \.ref`, "sync tables.list", "syncdir reftable"},
		"pebble/transaction":   {`sync \.log$`},
	}
	eachTrial(t, func(store, op string) bool { return needed[store+"/"+op] != nil }, func(t *testing.T, tr *trial) {
		for _, sync := range needed[tr.store+"/"+tr.name] {
			op, pattern, _ := strings.Cut(sync, " ")
			where := regexp.MustCompile(pattern)
			cuts, _ := tr.cuts(t, func(c vfstest.Call) bool { return c.Op == op && where.MatchString(c.Path) })
			slices.Reverse(cuts)
			if !slices.ContainsFunc(cuts, func(c cut) bool { return tr.restart(t, c, nil) != nil }) {
				t.Errorf("nothing was lost without %q", sync)
			}
		}
	})
}
