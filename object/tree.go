package object

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Mode says what a tree entry is.
type Mode uint32

// The modes that git writes.
const (
	ModeDir        Mode = 0o40000
	ModeFile       Mode = 0o100644
	ModeExecutable Mode = 0o100755
	ModeSymlink    Mode = 0o120000
	ModeSubmodule  Mode = 0o160000
)

// canonicalMode reads any stored mode as one of the five, the way git does.
func canonicalMode(stored uint32) Mode {
	kind := Mode(stored & 0o170000)
	switch {
	case kind == 0o100000 && stored&0o100 != 0:
		return ModeExecutable
	case kind == 0o100000:
		return ModeFile
	case kind == ModeDir || kind == ModeSymlink:
		return kind
	}
	return ModeSubmodule
}

// Type returns the type of the object that an entry with this mode names. A
// submodule's commit belongs to another repository.
func (m Mode) Type() Type {
	switch m {
	case ModeDir:
		return TypeTree
	case ModeSubmodule:
		return TypeCommit
	default:
		return TypeBlob
	}
}

// String returns the mode as git prints it, in six octal digits.
func (m Mode) String() string { return fmt.Sprintf("%06o", uint32(m)) }

// TreeEntry is one file or directory of a tree.
type TreeEntry struct {
	Name string
	Mode Mode
	ID   ID

	spelling string // The stored mode, if it is an odd one such as "100664".
	padding  uint8  // For an all-zero id: how many more bytes it had than the zero ID encodes to.
}

// Tree is a parsed tree.
type Tree struct {
	Entries []TreeEntry
}

// ParseTree reads a tree, keeping the stored order. A mode that git would not
// write, such as 100664, becomes the [Mode] that git takes it for. The result shares no memory with data.
func ParseTree(f Format, data []byte) (*Tree, error) {
	t, text := new(Tree), string(data)
	s := ScanTree(f, data)
	for s.Next() {
		e := TreeEntry{Name: text[s.name:s.nul], Mode: s.mode, ID: s.ID()}
		if s.oddMode() {
			e.spelling = text[s.start : s.name-1]
		}
		if e.ID.IsZero() {
			e.padding = uint8(f.Size() - SHA1.Size())
		}
		t.Entries = append(t.Entries, e)
	}
	if err := s.Err(); err != nil {
		return nil, err
	}
	return t, nil
}

// Encode returns the tree's content, with the entries in their present order:
// call [Tree.Sort] after adding some. Odd modes keep their spelling.
func (t *Tree) Encode() []byte {
	var b []byte
	for _, e := range t.Entries {
		stored, digits := parseMode([]byte(e.spelling))
		if digits > 0 && canonicalMode(stored) == e.Mode {
			b = append(b, e.spelling...)
		} else {
			b = strconv.AppendUint(b, uint64(e.Mode), 8)
		}
		b = append(append(append(b, ' '), e.Name...), 0)
		b = append(b, e.ID.Bytes()...)
		if e.ID.IsZero() {
			b = append(b, make([]byte, e.padding)...)
		}
	}
	return b
}

// Sort puts the entries in git's order, in which a directory's name counts as
// ending in a slash: "lib.go", "lib/", "lib0".
func (t *Tree) Sort() {
	slices.SortStableFunc(t.Entries, func(a, b TreeEntry) int {
		n := min(len(a.Name), len(b.Name))
		return cmp.Or(strings.Compare(a.Name[:n], b.Name[:n]),
			cmp.Compare(sortByte(a.Name, a.Mode, n), sortByte(b.Name, b.Mode, n)))
	})
}

// sortByte returns the byte at i of a name, for sorting. Past the end of the name,
// that is a slash for a directory and 0 for anything else.
func sortByte[S string | []byte](name S, mode Mode, i int) byte {
	if i < len(name) {
		return name[i]
	}
	if mode == ModeDir {
		return '/'
	}
	return 0
}
