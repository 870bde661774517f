package pebbledb

import "github.com/cockroachdb/pebble/v2"

// A throttle holds back Pebble's background compactions after one has run out
// of space. Otherwise each new session would start it again and fail with it.
type throttle struct {
	level throttleLevel
	free  uint64 // The free space that was too little.
}

type throttleLevel int

const (
	allCompactions     throttleLevel = iota
	freeingCompactions               // Only those that drop garbage, not those that merge levels.
	noCompactions
)

// tighten holds back more.
func (t *throttle) tighten(r *reserve) {
	t.level = min(t.level+1, noCompactions)
	t.free = r.freeSpace()
}

// canLift reports whether the free space has grown enough for another try.
// Waiting for it to double keeps the failed tries few.
func (t *throttle) canLift(r *reserve) bool {
	return t.level != allCompactions && r.freeSpace()/2 >= t.free+slack
}

func (l throttleLevel) apply(opts *pebble.Options) {
	switch l {
	case freeingCompactions:
		opts.L0CompactionThreshold = opts.L0StopWritesThreshold
		opts.L0CompactionFileThreshold = opts.L0StopWritesThreshold
		opts.LBaseMaxBytes = 1 << 40
	case noCompactions:
		opts.DisableAutomaticCompactions = true
	}
}
