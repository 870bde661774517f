package object

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math/bits"
)

// TreeScanner steps through a tree's content without allocating. It is not
// safe for concurrent use.
//
// An entry is "MODE NAME\x00" and the raw id, with MODE in octal.
type TreeScanner struct {
	data   []byte
	format Format
	mode   Mode
	err    error

	start, name, nul, end int // Offsets of the current entry's parts.

	base    []byte // The tree whose entries are skipped, if any.
	basePos int    // The offset of its next entry.
}

// ScanTree returns a scanner before the first entry of a tree.
func ScanTree(f Format, data []byte) TreeScanner {
	return TreeScanner{data: data, format: f}
}

// ScanTreeChanges returns a scanner of the tree in data that skips the entries
// that the tree in base has too. Related trees share long runs of entries, which
// it skips far faster than it could read them. It never skips an entry that base
// lacks. If either tree is out of order, it may return some that base has.
func ScanTreeChanges(f Format, data, base []byte) TreeScanner {
	return TreeScanner{data: data, format: f, base: base}
}

// Next moves to the next entry and reports whether there is one. After false,
// check [TreeScanner.Err].
func (s *TreeScanner) Next() bool {
	for s.basePos < len(s.base) {
		s.skipShared()
		old := TreeScanner{data: s.base, format: s.format, end: s.basePos}
		if !old.advance() {
			s.base = nil
			break
		}
		if !s.advance() {
			return false
		}
		order := s.compare(&old)
		if order >= 0 {
			s.basePos = old.end
		}
		if order <= 0 {
			return true
		}
		s.end = s.start // Only base has that entry. Compare this one with its next.
	}
	return s.advance()
}

// skipShared moves both trees past the whole entries with which they continue
// identically.
func (s *TreeScanner) skipShared() {
	run := s.data[s.end:]
	run = run[:commonPrefix(run, s.base[s.basePos:])]
	n, tail := 0, 1+s.format.Size()
	for {
		nul := bytes.IndexByte(run[n:], 0)
		if nul < 0 || n+nul+tail > len(run) {
			break
		}
		n += nul + tail
	}
	s.end += n
	s.basePos += n
}

func commonPrefix(a, b []byte) int {
	const block = 256
	n, limit := 0, min(len(a), len(b))
	for n+block <= limit && string(a[n:n+block]) == string(b[n:n+block]) {
		n += block
	}
	for ; n+8 <= limit; n += 8 {
		if x := binary.LittleEndian.Uint64(a[n:]) ^ binary.LittleEndian.Uint64(b[n:]); x != 0 {
			return n + bits.TrailingZeros64(x)/8
		}
	}
	for n < limit && a[n] == b[n] {
		n++
	}
	return n
}

// advance parses the entry at s.end, without regard to base.
func (s *TreeScanner) advance() bool {
	rest := s.data[s.end:]
	if len(rest) == 0 || s.err != nil {
		return false
	}
	stored, digits := parseMode(rest)
	nul := bytes.IndexByte(rest, 0)
	switch {
	case nul < 0 || nul+1+s.format.Size() > len(rest):
		s.err = corruptf("tree is cut short in the entry at byte %d", s.end)
	case digits == 0 || rest[digits] != ' ':
		s.err = corruptf("tree has a malformed mode at byte %d", s.end)
	case nul == digits+1:
		s.err = corruptf("tree has an empty name at byte %d", s.end)
	default:
		s.start, s.mode = s.end, canonicalMode(stored)
		s.name, s.nul = s.start+digits+1, s.start+nul
		s.end = s.nul + 1 + s.format.Size()
	}
	return s.err == nil
}

func parseMode(text []byte) (mode uint32, digits int) {
	for ; digits < len(text) && text[digits]-'0' < 8; digits++ {
		mode = mode<<3 | uint32(text[digits]-'0')
	}
	return mode, digits
}

// oddMode reports whether the mode is not spelled as git spells it today.
func (s *TreeScanner) oddMode() bool {
	stored, digits := parseMode(s.data[s.start:])
	return Mode(stored) != s.mode || s.data[s.start] == '0' || digits > 6
}

// compare orders the current entries of two scanners as a tree sorts them.
func (s *TreeScanner) compare(other *TreeScanner) int {
	a, b := s.Name(), other.Name()
	n := min(len(a), len(b))
	return cmp.Or(bytes.Compare(a[:n], b[:n]), cmp.Compare(sortByte(a, s.mode, n), sortByte(b, other.mode, n)))
}

// Name returns the entry's name, as a part of the tree's content.
func (s *TreeScanner) Name() []byte { return s.data[s.name:s.nul:s.nul] }

// Mode returns the entry's mode. A mode that git would not write, such as 100664,
// becomes the one that git takes it for.
func (s *TreeScanner) Mode() Mode { return s.mode }

// ID returns the object that the entry names.
func (s *TreeScanner) ID() ID { return s.format.ID(s.data[s.nul+1:]) }

// Err returns why the scan stopped early, or nil.
func (s *TreeScanner) Err() error { return s.err }
