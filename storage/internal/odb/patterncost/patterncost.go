// Package patterncost bounds the work of matching a peer's names against a
// peer's patterns, which would otherwise grow as the product of the two.
package patterncost

import (
	"fmt"
	"sync/atomic"
)

const (
	// minNames lets a small walk afford a large file of patterns.
	minNames = 10_000

	// parseSteps is the price of a byte of patterns: about the memory that it
	// takes once parsed.
	parseSteps = 32
)

// Budget is that of one walk. It is safe for concurrent use, and nil has no limit.
type Budget struct {
	perName      int64
	names, steps atomic.Int64
}

// New returns a Budget of so many steps for the average name.
func New(perName int64) *Budget { return &Budget{perName: perName} }

// Match pays for matching one name, before that is done.
func (b *Budget) Match(steps int64) error {
	if b != nil {
		b.names.Add(1)
	}
	return b.Spend(steps)
}

// Parse pays for a file of patterns, before it is read.
func (b *Budget) Parse(size int64) error { return b.Spend(size * parseSteps) }

// Spend pays for other work.
func (b *Budget) Spend(steps int64) error {
	if b != nil && b.steps.Add(steps)/max(b.names.Load(), minNames) > b.perName {
		return fmt.Errorf("matching patterns costs more than the limit MaxPatternCost (%d)", b.perName)
	}
	return nil
}

// CheckRules fails if the .gitattributes files along one path are too large.
func CheckRules(size, limit int64) error {
	if size > limit {
		return fmt.Errorf("the rules in force there are over the limit MaxAttributesSize (%d)", limit)
	}
	return nil
}
