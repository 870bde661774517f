package pack

// What a node may have in place of a base.
const (
	none    = -1 // It is a whole object, and a root.
	adrift  = -2 // It is a delta whose base is not known yet.
	skipped = -3 // It is left out.
)

// forest holds the entries of a pack, by rank, each below its delta base.
type forest struct {
	child, sibling []int32 // The first, and the next, or none.
	roots          []int32
	size           int // How many nodes are below a root or a node adrift. The rest are in cycles.
}

// newForest makes each node's largest subtree its last. A walk lets go of a base
// before it enters the last child, and so holds at most log2(size) at once.
func newForest(bases []int32) *forest {
	f := &forest{child: make([]int32, len(bases)), sibling: make([]int32, len(bases))}
	for i := range bases {
		f.child[i], f.sibling[i] = none, none
	}
	var downward []int32 // Every node after its base.
	for i, base := range bases {
		switch node := int32(i); base {
		case skipped:
		case none:
			f.roots = append(f.roots, node)
			fallthrough
		case adrift:
			downward = append(downward, node)
		default:
			f.adopt(base, node)
		}
	}
	for i := 0; i < len(downward); i++ {
		for c := f.child[downward[i]]; c != none; c = f.sibling[c] {
			downward = append(downward, c)
		}
	}
	f.size = len(downward)
	weight := make([]int32, len(bases))
	for i := len(downward) - 1; i >= 0; i-- {
		node, first := downward[i], f.child[downward[i]]
		weight[node]++
		heaviest := first
		for c := first; c != none; c = f.sibling[c] {
			if weight[node] += weight[c]; weight[c] > weight[heaviest] {
				heaviest = c
			}
		}
		// Linking them again also turns them back into pack order.
		f.child[node] = heaviest
		for c := first; c != none; {
			next := f.sibling[c]
			if f.sibling[c] = none; c != heaviest {
				f.adopt(node, c)
			}
			c = next
		}
	}
	return f
}

// adopt makes node the first child of base.
func (f *forest) adopt(base, node int32) { f.child[base], f.sibling[node] = node, f.child[base] }

// add appends a node with no relatives.
func (f *forest) add() { f.child, f.sibling = append(f.child, none), append(f.sibling, none) }
