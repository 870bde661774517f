// Package reach answers what reaches what. It chooses the objects of a pack, cuts
// history for shallow clones, and builds reachability bitmaps.
//
// # Numbers
//
// Each query gives every object a small number, so that its sets of objects are
// bit sets (space.go). A packed object's number comes from its rank, which is its
// place in the order of the pack's file. Each pack has a range of numbers, and an
// object counts in the first pack that has it. Any other object takes the next
// free number when the query first meets it. Throughout the package, an int named
// n is such a number.
//
// # Choosing a pack's objects
//
// The wants are the tips that a receiver asks for, and the haves are those that it
// says it has. An object is "had" if a have is known to reach it. [Select] then
// takes these steps:
//
//  1. Follow tags, and sort the wants and haves by type (tips.go).
//  2. Decide where a shallow history ends, and treat the commits there as if they
//     had no parents (shallow.go).
//  3. Walk the commits down from both sides, to find those that are wanted and not
//     had (paint.go). At a commit that has a bitmap the walk stops, because the
//     bitmap lists all that the commit reaches (cover.go).
//  4. Mark as had the trees and blobs of the commits where the two histories meet
//     (select.go). The receiver's older trees are not read, so a pack may repeat a
//     few objects that it has.
//  5. Walk the trees of the wanted commits on all cores, skipping what is had or
//     filtered out (trees.go, treereader.go, filter.go, sparse.go).
//  6. Drop blobs that are too large, add tags, find delta bases for a thin pack
//     (bases.go), and turn the numbers back into packs and ids (selection.go).
//
// The other queries (query.go, newcommits.go) and [BuildBitmaps] use the same
// parts. No walk recurses, so a deep history or tree cannot exhaust the stack.
package reach
