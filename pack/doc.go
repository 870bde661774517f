// Package pack reads, indexes and writes git's pack files.
//
// Packs live in a [Store]. [Open] reads one, [Ingest] takes one in from a
// stream, and a [Builder] makes one. Objects of any size stream in bounded
// memory, and stored bytes are checked before they are believed.
//
// An object has two places in a pack. Its position is its place in the
// [Index], which is sorted by id. Its rank is its place in the pack file,
// which is the [Order] that bitmaps use.
package pack
