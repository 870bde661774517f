package storage

import (
	"cmp"
	"context"
	"fmt"

	"github.com/gitkeel/gitkeel/storage/internal/odb/patterncost"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// Limits bound what the objects that peers send can cost. Zero selects a field's
// default, and a negative value lifts the limit. The error for passing a limit names
// its field.
type Limits struct {
	// These apply to each pack that is received, as in [pack.IndexOptions].
	MaxObjects    int64 // How many objects it has. The default is 50 million.
	MaxObjectSize int64 // The size of a commit, tree or tag. The default is 100 MiB.
	MaxDeltaDepth int64 // The length of a chain of deltas. The default is 10,000.
	MaxExpansion  int64 // The bytes that its deltas make, as a multiple of its size. The default is 10,000.

	// MaxTreeDepth is how deeply trees may nest. The default is
	// core.maxTreeDepth, or else git's 2,048.
	MaxTreeDepth int

	// MaxSparseSize is how many bytes of patterns a sparse filter may have. The
	// default is 1 MiB.
	MaxSparseSize int64

	// MaxAttributesSize is how many bytes the .gitattributes files along one path
	// may have together, when blobs are routed or archived. The default is 4 MiB.
	MaxAttributesSize int64

	// MaxPatternCost is how many steps of matching one file name may take in routing,
	// an archive or a sparse filter, averaged over at least 10,000 names. A rule such
	// as "*.jpg" takes one step, and parsing takes 32 for each byte of rules. The
	// default is 100,000.
	MaxPatternCost int64
}

// unlimitedIfNegative turns a negative limit into one so high that nothing reaches
// it. Adding a size to the result does not overflow.
func unlimitedIfNegative(limit int64) int64 {
	if limit < 0 {
		return 1 << 62
	}
	return limit
}

func (l *Limits) sparseSize() int64 { return cmp.Or(unlimitedIfNegative(l.MaxSparseSize), 1<<20) }

func (l *Limits) attributesSize() int64 {
	return cmp.Or(unlimitedIfNegative(l.MaxAttributesSize), 4<<20)
}

// patternBudget returns a fresh budget for one walk.
func (l *Limits) patternBudget() *patterncost.Budget {
	return patterncost.New(cmp.Or(unlimitedIfNegative(l.MaxPatternCost), 100_000))
}

// maxTreeDepth returns how deeply trees may nest: Limits.MaxTreeDepth if it is set,
// or else core.maxTreeDepth, or else the default.
func (r *Repository) maxTreeDepth(ctx context.Context) (int, error) {
	depth := unlimitedIfNegative(int64(r.opts.Limits.MaxTreeDepth))
	if depth == 0 {
		c, err := r.Config(ctx)
		if err != nil {
			return 0, err
		}
		depth, err = c.Int("core.maxTreeDepth", 0)
		if err != nil {
			return 0, err
		}
		if depth < 0 {
			return 0, fmt.Errorf("core.maxTreeDepth is negative: %d", depth)
		}
	}
	return int(min(cmp.Or(depth, reach.DefaultTreeDepth), reach.AnyTreeDepth)), nil
}
