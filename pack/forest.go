package pack

// What a node may have in place of a base.
const (
	none        = -1 // It is a whole object, and a root.
	baseUnknown = -2 // It is a delta whose base is not known yet.
	skipped     = -3 // It is left out.
)

// forest holds the entries of a pack, by rank, each below its delta base.
type forest struct {
	child, sibling []int32 // Each node's first child and next sibling, or none.
	roots          []int32
	size           int // How many nodes lead up to a root or an unknown base. The rest are in cycles.
}

// newForest builds the forest in which node i is a child of bases[i].
//
// It puts each node's largest subtree last. A walk lets go of a base before it
// enters the last child, and so holds at most log2(size) bases at once.
func newForest(bases []int32) *forest {
	f := &forest{child: make([]int32, len(bases)), sibling: make([]int32, len(bases))}
	for i := range bases {
		f.child[i], f.sibling[i] = none, none
	}
	var downward []int32 // Every node after its base.
	for i, base := range bases {
		node := int32(i)
		switch base {
		case skipped:
		case none:
			f.roots = append(f.roots, node)
			fallthrough
		case baseUnknown:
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
	weight := make([]int32, len(bases)) // The size of each node's subtree.
	for i := len(downward) - 1; i >= 0; i-- {
		node, first := downward[i], f.child[downward[i]]
		weight[node]++
		heaviest := first
		for c := first; c != none; c = f.sibling[c] {
			weight[node] += weight[c]
			if weight[c] > weight[heaviest] {
				heaviest = c
			}
		}
		// Link the children again, with the heaviest last. Each adopt puts a child
		// first, so this also turns the others back into pack order.
		f.child[node] = heaviest
		for c := first; c != none; {
			next := f.sibling[c]
			f.sibling[c] = none
			if c != heaviest {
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
