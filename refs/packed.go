package refs

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// packed is one version of the file packed-refs:
//
//	# pack-refs with: peeled fully-peeled sorted
//	ID NAME
//	^ID
//
// The header is optional, as is each of its traits. A "^" line gives what the
// tag above it peels to. Git forgives neither a byte-order mark nor a missing
// final newline, and takes a carriage return for part of a (broken) name.
type packed struct {
	path    string
	format  object.Format
	peeling peeling
	data    []byte // The records, sorted. Mapped, unless they needed sorting.
}

const packedHeader = "# pack-refs with:"

// peeling says for which refs the lack of a "^" line means "not a tag".
type peeling int

const (
	peeledNone peeling = iota
	peeledTags
	peeledAll
)

func (p peeling) covers(name string) bool {
	return p == peeledAll || p == peeledTags && strings.HasPrefix(name, "refs/tags/")
}

func (p peeling) header() string {
	return packedHeader + [...]string{"", " peeled", " peeled fully-peeled"}[p] + " sorted \n"
}

func parsePacked(path string, f object.Format, data []byte) (*packed, error) {
	p := &packed{path: path, format: f, data: data}
	var traits []string
	if len(data) > 0 && data[len(data)-1] != '\n' {
		return nil, p.corrupt("the last line has no newline")
	}
	if bytes.HasPrefix(data, []byte("\xef\xbb\xbf")) {
		return nil, p.corrupt("it starts with a byte-order mark")
	}
	if rest, ok := bytes.CutPrefix(data, []byte(packedHeader)); ok {
		var line []byte
		line, p.data, _ = bytes.Cut(rest, []byte("\n"))
		traits = strings.Split(string(line), " ")
	}
	switch {
	case len(p.data) == 0 || slices.Contains(traits, "fully-peeled"):
		p.peeling = peeledAll
	case slices.Contains(traits, "peeled"):
		p.peeling = peeledTags
	}
	if slices.Contains(traits, "sorted") {
		return p, nil
	}
	return p, p.sort()
}

func (p *packed) corrupt(why string) error {
	return fmt.Errorf("%s: %w: %s", p.path, object.ErrCorrupt, why)
}

func (p *packed) badLine(pos int) error {
	line, _, _ := bytes.Cut(p.data[pos:], []byte("\n"))
	return p.corrupt(fmt.Sprintf("unexpected line %.120q", string(line)))
}

// record returns the name and the "^" line of the record at pos, and its end.
func (p *packed) record(pos int) (name, peeled []byte, end int, err error) {
	width := 2 * p.format.Size()
	line, rest, _ := bytes.Cut(p.data[pos:], []byte("\n"))
	if len(line) < width+2 || !isSpace(line[width]) {
		return nil, nil, 0, p.badLine(pos)
	}
	if len(rest) > 0 && rest[0] == '^' {
		peeled, rest, _ = bytes.Cut(rest, []byte("\n"))
	}
	return line[width+1:], peeled, len(p.data) - len(rest), nil
}

func (p *packed) sort() error {
	type record struct{ name, text []byte }
	var records []record
	for pos := 0; pos < len(p.data); {
		name, _, end, err := p.record(pos)
		if err != nil {
			return err
		}
		records, pos = append(records, record{name, p.data[pos:end]}), end
	}
	byName := func(a, b record) int { return bytes.Compare(a.name, b.name) }
	if !slices.IsSortedFunc(records, byName) {
		slices.SortStableFunc(records, byName)
		p.data = make([]byte, 0, len(p.data))
		for _, r := range records {
			p.data = append(p.data, r.text...)
		}
	}
	return nil
}

// search returns the bounds of name's record. If there is none, both bounds are the
// place where it would go. It looks no earlier than the record at from.
func (p *packed) search(from int, name string) (start, end int, err error) {
	defer vfs.Guard().Recover(&err, p.path)
	lo, hi := from, len(p.data)
	for lo < hi {
		start = lo + bytes.LastIndexByte(p.data[lo:(lo+hi)/2], '\n') + 1
		if p.data[start] == '^' && start > lo {
			start = lo + bytes.LastIndexByte(p.data[lo:start-1], '\n') + 1
		}
		found, _, end, err := p.record(start)
		switch {
		case err != nil:
			return 0, 0, err
		case string(found) == name:
			return start, end, nil
		case string(found) < name:
			lo = end
		default:
			hi = start
		}
	}
	return lo, lo, nil
}

// at returns the ref at pos, whose name is unchecked, and the next position.
func (p *packed) at(pos int) (ref Ref, next int, err error) {
	defer vfs.Guard().Recover(&err, p.path)
	name, peeled, next, err := p.record(pos)
	if err != nil {
		return Ref{}, 0, err
	}
	width := 2 * p.format.Size()
	ref.Name = string(name)
	if ref.ID.UnmarshalText(p.data[pos:pos+width]) != nil {
		return Ref{}, 0, p.badLine(pos)
	}
	if peeled == nil && p.peeling.covers(ref.Name) {
		ref.Peeled = ref.ID
	}
	if peeled != nil && (len(peeled) != 1+width || ref.Peeled.UnmarshalText(peeled[1:]) != nil) {
		return Ref{}, 0, p.badLine(next - 1 - len(peeled))
	}
	return ref, next, nil
}

// check fails for a ref whose line is well formed, but has a bad name or the null id.
func (p *packed) check(ref Ref) error {
	if why := nameFault(ref.Name); why != "" {
		return p.corrupt(fmt.Sprintf("broken name %.200q: %s", ref.Name, why))
	}
	if ref.ID.IsZero() {
		return p.corrupt(ref.Name + " has the null id")
	}
	return nil
}

func (p *packed) get(name string) (Ref, error) {
	pos, _, err := p.search(0, name)
	if err != nil {
		return Ref{}, err
	}
	if pos == len(p.data) {
		return Ref{}, notFound(name)
	}
	ref, _, err := p.at(pos)
	if err != nil {
		return Ref{}, err
	}
	if strings.TrimSuffix(ref.Name, "\r") != name {
		return Ref{}, notFound(name)
	}
	if err := p.check(ref); err != nil {
		return Ref{}, err
	}
	return ref, nil
}

// write writes the file with changes, which are sorted; one without an ID is a
// deletion. The refs that stay as they are must be peeled as far as known says.
func (p *packed) write(out io.Writer, changes []Ref, known peeling) (err error) {
	defer vfs.Guard().Recover(&err, p.path)
	// The header may promise no more than holds for every change too.
	for _, c := range changes {
		for c.exists() && c.Peeled.IsZero() && known.covers(c.Name) {
			known--
		}
	}
	w := bufio.NewWriterSize(out, 64<<10) // Its first error comes back from Flush.
	_, _ = w.WriteString(known.header())
	pos := 0
	for _, c := range changes {
		start, end, err := p.search(pos, c.Name)
		if err != nil {
			return err
		}
		_, _ = w.Write(p.data[pos:start])
		pos = end
		if c.exists() {
			_, _ = w.Write(appendPacked(w.AvailableBuffer(), c))
		}
	}
	_, _ = w.Write(p.data[pos:])
	return w.Flush()
}

func appendPacked(b []byte, ref Ref) []byte {
	b, _ = ref.ID.AppendText(b)
	b = append(append(b, ' '), ref.Name...)
	if !ref.Peeled.IsZero() && ref.Peeled != ref.ID {
		b, _ = ref.Peeled.AppendText(append(b, "\n^"...))
	}
	return append(b, '\n')
}
