package attributes

import (
	"strings"

	"github.com/gitkeel/gitkeel/internal/wildmatch"
)

// enterSteps is the price of copying one rule into a subdirectory.
const enterSteps = 32

// cost is the number of steps that all of a Dir's rules take together.
type cost struct {
	wildmatch.Cost       // Of matching a name.
	enter          int64 // The further steps of entering a subdirectory and computing its Key.
}

// Cost estimates the most steps that [Dir.Get] takes for a name. A walk under
// untrusted rules can add up the costs, and stop when they exceed its budget. For
// a name with a final slash, the cost includes [Dir.Enter] and [Dir.Key]. The rule
// "*.jpg a" takes one step.
func (d *Dir) Cost(name string) int64 {
	d.costOnce.Do(func() {
		for _, body := range d.macros.bodies {
			d.cost.Fixed += int64(len(body))
		}
		for _, r := range d.rules {
			d.cost.Add(r.rests, d.opts.IgnoreCase)
			d.cost.Fixed += int64(len(r.attrs) - 1)
			d.cost.enter += int64(enterSteps*len(r.rests) + len(r.rests[0].String()))
		}
		if d.sameInSubdirs() {
			d.cost.enter = 0
		}
	})
	steps := d.cost.Fixed + d.cost.PerByte*int64(len(name))
	if strings.HasSuffix(name, "/") {
		steps += d.cost.enter
	}
	return steps
}
