package attributes

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"
	"strconv"
)

// Key is a digest of the rules in a [Dir]. Two Dirs with equal Keys give the same
// attributes to everything in and below them, given the same files there.
// It is a cryptographic hash, so that holds even for crafted attributes files.
//
// Keys leave out where a Dir is, and every rule that can no longer match. A
// walk that remembers pairs of tree id and Key therefore visits a subtree that
// is repeated under many paths only once for each set of rules that reaches it.
// Crafted rules can make many such sets: bound the walk all the same.
type Key struct{ sum [sha256.Size]byte }

// Key returns d's Key. It may differ between versions of this package.
func (d *Dir) Key() Key {
	d.keyOnce.Do(func() {
		sum := d.sum()
		text := sum[:]
		// A rule that repeats a stronger one decides nothing, and is left out.
		seen := map[string]bool{}
		for i, r := range d.rules {
			if i == d.infoRules {
				text = append(text, '|')
			}
			start := len(text)
			text = r.appendTo(text)
			if seen[string(text[start:])] {
				text = text[:start]
			} else {
				seen[string(text[start:])] = true
			}
		}
		d.key.sum = sha256.Sum256(text)
	})
	return d.key
}

// hash covers what the Dirs of a tree share.
func (t *treeSettings) hash() [sha256.Size]byte {
	text := strconv.AppendBool(nil, t.opts.IgnoreCase)
	text = appendCount(text, len(t.opts.Only))
	for _, name := range t.opts.Only {
		text = appendString(text, name)
	}
	for _, name := range slices.Sorted(maps.Keys(t.macros.index)) {
		text = appendAttrs(appendString(text, name), t.macros.bodies[t.macros.index[name]])
	}
	return sha256.Sum256(text)
}

func (r rule) appendTo(b []byte) []byte {
	b = appendCount(strconv.AppendBool(b, r.dirOnly), len(r.rests))
	// Each shorter rest is a tail of the longest, so its length identifies it.
	b = appendString(b, r.rests[0].String())
	for _, p := range r.rests[1:] {
		b = appendCount(b, len(p.String()))
	}
	return appendAttrs(b, r.attrs)
}

func appendAttrs(b []byte, attrs []Attr) []byte {
	b = appendCount(b, len(attrs))
	for _, a := range attrs {
		b = appendString(append(appendString(b, a.Name), byte(a.State)), a.Value)
	}
	return b
}

func appendString(b []byte, s string) []byte { return append(appendCount(b, len(s)), s...) }
func appendCount(b []byte, n int) []byte     { return binary.AppendUvarint(b, uint64(n)) }
