package refstest

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/refs"
)

// testRacingSwaps has writers count together, in two refs that must move as one.
// Each number can be reached by only one of them.
func testRacingSwaps(x *fixture) {
	const writers, last = 4, 16
	var wins atomic.Int32
	var wg sync.WaitGroup
	for range writers {
		wg.Go(func() {
			for n := range last {
				if err := x.try(x.swap(b, n, n+1), x.swap(a, n, n+1)); err == nil {
					wins.Add(1)
				} else if !errors.Is(err, refs.ErrConflict) {
					x.Error(err)
				}
			}
		})
	}
	wg.Wait()
	if x.want(a, last); wins.Load() != last {
		x.Errorf("%d swaps won, want %d", wins.Load(), last)
	}
	x.want(b, last)
}

// testRacingNames creates names that exclude each other, alone and among many.
func testRacingNames(x *fixture) {
	for round := range 8 {
		dir := fmt.Sprintf("refs/heads/race%d", round)
		var wg sync.WaitGroup
		for i, name := range []string{dir, dir + "/e", dir + "/e/f"} {
			updates := []refs.Update{x.swap(name, 0, 1)}
			if round>>i&1 == 1 {
				updates = append(updates, x.filler(fmt.Sprint("fill", i))...)
			}
			wg.Go(func() {
				if err := x.try(updates...); err != nil && !errors.Is(err, refs.ErrNameConflict) {
					x.Error(err)
				}
			})
		}
		wg.Wait()
		if list := x.list(dir); len(list) != 1 {
			x.Errorf("the race left %v, want one ref", list)
		}
	}
}
