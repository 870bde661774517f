// Package patterncost bounds the work of matching file names against patterns, such
// as those of .gitattributes. A peer can supply both, and the work grows as the
// product of their numbers.
//
// Work is counted in steps, where a simple rule costs one step for one name. A walk
// has a [Budget], and pays into it before each piece of work. A payment fails once
// the steps so far, divided by the names so far, pass the limit. So a large tree is
// never refused for its size, only for how costly its average name is.
package patterncost

import (
	"fmt"
	"sync/atomic"
)

const (
	// minNames is the least number of names that the steps are divided by. It lets a
	// walk of few names afford a large file of patterns.
	minNames = 10_000

	// parseSteps is the price of a byte of patterns: about the memory that it
	// takes once parsed.
	parseSteps = 32
)

// Budget counts the work of one walk. It is safe for concurrent use. A nil Budget
// has no limit.
type Budget struct {
	perName      int64
	names, steps atomic.Int64
}

// New returns a Budget that allows perName steps for the average name.
func New(perName int64) *Budget { return &Budget{perName: perName} }

// Match pays for matching one more name. Call it before the matching.
func (b *Budget) Match(steps int64) error {
	if b != nil {
		b.names.Add(1)
	}
	return b.Spend(steps)
}

// Parse pays for a file of patterns with size bytes. Call it before reading the file.
func (b *Budget) Parse(size int64) error { return b.Spend(size * parseSteps) }

// Spend pays for work that is neither a match nor a parse.
func (b *Budget) Spend(steps int64) error {
	if b == nil {
		return nil
	}
	spent := b.steps.Add(steps)
	if spent/max(b.names.Load(), minNames) > b.perName {
		return fmt.Errorf("matching patterns costs more than the limit MaxPatternCost (%d)", b.perName)
	}
	return nil
}

// CheckRules fails if size, the total of the .gitattributes files along one path, is
// over limit.
func CheckRules(size, limit int64) error {
	if size > limit {
		return fmt.Errorf("the rules in force there are over the limit MaxAttributesSize (%d)", limit)
	}
	return nil
}
