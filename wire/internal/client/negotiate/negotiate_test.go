package negotiate

import (
	"encoding/binary"
	"math"
	"slices"
	"testing"

	"github.com/gitkeel/gitkeel/object"
)

func id(n int) object.ID {
	return object.SHA1.ID(binary.BigEndian.AppendUint64(make([]byte, 12), uint64(n)))
}

func number(id object.ID) int { return int(binary.BigEndian.Uint64(id.Bytes()[12:])) }

// line is a history in which commit n follows n-1, from 1 on.
func line(loads *int) Loader {
	return func(commit object.ID) (object.ID, object.CommitLinks, error) {
		*loads++
		links := object.CommitLinks{Time: int64(number(commit))}
		if n := number(commit); n > 1 {
			links.Parents = []object.ID{id(n - 1)}
		}
		return commit, links, nil
	}
}

func TestFindsADistantForkWithFewOffers(t *testing.T) {
	const tip = 20_000
	for _, fork := range []int{tip, tip - 3, tip - 500, tip / 2, 1, 0} {
		w, _ := New(line(new(int)), []object.ID{id(tip)}, nil)
		offers, best := 0, 0
		for more := true; more; {
			haves, _ := w.Next(4)
			for _, have := range haves {
				if offers++; number(have) <= fork && w.Ack(have) {
					best = max(best, number(have))
				}
			}
			more = len(haves) == 4
		}
		if most := int(math.Sqrt(2*float64(tip-fork))) + 5; offers > most || fork > 0 && best == 0 || fork-best > most {
			t.Errorf("fork at %d: %d offers found %d", fork, offers, best)
		}
	}
}

func TestDoesNotWalkWhatTheRemoteAdvertised(t *testing.T) {
	loads := 0
	w, _ := New(line(&loads), []object.ID{id(9000), id(5)}, []object.ID{id(9000), id(5)})
	if haves, _ := w.Next(16); !slices.Equal(haves, []object.ID{id(9000), id(5)}) || loads != 2 {
		t.Errorf("offered %v after %d loads", haves, loads)
	}
	if w.Ack(id(77)) {
		t.Error("took a commit that was never offered for news")
	}
}
