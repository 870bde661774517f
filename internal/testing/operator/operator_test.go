package operator

import (
	"flag"
	"fmt"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

var (
	firstSeed = flag.Uint64("first-seed", 1, "the seed of the first sequence")
	seeds     = flag.Uint64("seeds", 4, "how many sequences to run")
	steps     = flag.Int("steps", 40, "the length of each")
)

func TestNothingAcknowledgedIsLost(t *testing.T) {
	gittest.Heavy(t)
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, seed)
			w.create()
			for step := range *steps {
				act, repo := acts[w.chooseAct()], pick(w, w.model)
				t.Logf("step %d: %s: %s", step, repo, act.name)
				act.do(w, repo)
				w.verify()
			}
		})
	}
}

// chooseAct returns an index into acts, by their weights.
func (w *world) chooseAct() int {
	var tickets []int
	for i, act := range acts {
		for range act.weight {
			tickets = append(tickets, i)
		}
	}
	return tickets[w.rng.IntN(len(tickets))]
}
