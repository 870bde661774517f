// Package pack reads, indexes and writes git's pack files.
//
// Packs live in a [Store]. [Open] reads one, [Ingest] takes one in from a
// stream, and a [Builder] makes one. Objects of any size stream in bounded
// memory, and stored bytes are checked before they are believed.
//
// An object has two places in a pack. Its position is its place in the
// [Index], which is sorted by id. Its rank is its place in the pack file,
// which is the [Order] that bitmaps use.
//
// # How it works
//
// A pack file is a row of entries. Each is a small header and a zlib stream,
// which holds either a whole object or a delta: instructions that make the
// object out of another one, its base. A base may be a delta too, so deltas
// form chains. A separate index file gives the offset of each object's entry.
//
// A read finds the entry through the index, and follows its chain down to a
// whole or cached object. It then applies the deltas on the way back up, and
// caches some of the results (chain.go).
//
// An arriving pack has no index, and an object's id is known only once the
// object has been rebuilt and hashed. So the indexer scans the stream, and
// rebuilds each delta whose base it has seen recently (scan.go). It arranges
// the other deltas in trees below their bases, and walks those trees on all
// cores (resolve.go, walk.go). Last, it appends the bases that a thin pack left
// out (thin.go).
//
// A Builder copies stored entries where it can, and searches for new deltas
// only where it cannot.
package pack
