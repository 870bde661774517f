// Package bundle reads and writes the header of a git bundle.
//
// A bundle is a header followed by a pack. The header is lines of text:
//
//	# v3 git bundle
//	@object-format=sha256     capabilities, in version 3 only
//	@filter=blob:none
//	-ID COMMENT               prerequisites
//	ID NAME                   refs
//	                          an empty line
package bundle

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/gitkeel/gitkeel/object"
)

const (
	signatureV2 = "# v2 git bundle\n"
	signatureV3 = "# v3 git bundle\n"

	// maxLine bounds a line. Git's protocols could carry no longer ref name.
	maxLine = 1 << 16
)

// ErrNotBundle means that the input does not start as a bundle of version 2
// or 3 does.
var ErrNotBundle = errors.New("not a git bundle of version 2 or 3")

// Header says what a bundle's pack holds and needs.
type Header struct {
	Format object.Format

	// Filter, if set, is the object filter that the pack was made with, such
	// as "blob:none".
	Filter string

	// Prerequisites are the commits that a reader must have, with all that
	// they reach.
	Prerequisites []object.ID

	Refs []Ref
}

// Ref is a tip that a bundle offers. Its name, such as "HEAD" or
// "refs/heads/main", is as the bundle gives it: check it before using it.
type Ref struct {
	Name string
	ID   object.ID
}

// ReadHeader reads a header and leaves r at the start of the pack. A malformed
// header gives [ErrNotBundle] or [object.ErrCorrupt], and an unknown
// capability gives [errors.ErrUnsupported].
func ReadHeader(r *bufio.Reader) (*Header, error) {
	start, err := r.Peek(len(signatureV2))
	if err != nil && err != io.EOF {
		return nil, fmt.Errorf("read bundle: %w", err)
	}
	v3 := string(start) == signatureV3
	if !v3 && string(start) != signatureV2 {
		return nil, ErrNotBundle
	}
	h := new(Header)
	for number := 1; ; number++ {
		line, err := readLine(r)
		switch {
		case err != nil, number == 1: // The first line is the signature, checked above.
		case line == "":
			return h, nil
		case v3 && line[0] == '@' && len(h.Prerequisites)+len(h.Refs) == 0:
			err = h.parseCapability(line[1:])
		default:
			err = h.parseObject(line)
		}
		if err != nil {
			return nil, fmt.Errorf("bundle header, line %d: %w", number, err)
		}
	}
}

// readLine returns a line without its end. It cuts a long prerequisite short,
// because the comment is a commit's subject, of any length.
func readLine(r *bufio.Reader) (string, error) {
	var line []byte
	for {
		part, err := r.ReadSlice('\n')
		if len(line) <= maxLine {
			line = append(line, part...)
		}
		switch {
		case len(line) > maxLine && line[0] != '-':
			return "", fmt.Errorf("%w: longer than %d bytes", object.ErrCorrupt, maxLine)
		case err == nil:
			return strings.TrimRight(string(line), " \t\r\n"), nil
		case err == io.EOF:
			return "", fmt.Errorf("%w: the bundle ends early", object.ErrCorrupt)
		case !errors.Is(err, bufio.ErrBufferFull):
			return "", err
		}
	}
}

func (h *Header) parseCapability(text string) (err error) {
	key, value, _ := strings.Cut(text, "=")
	switch key {
	case "object-format":
		if h.Format, err = object.ParseFormat(value); err != nil {
			return fmt.Errorf("%v: %w", err, errors.ErrUnsupported)
		}
	case "filter":
		h.Filter = value
	default:
		return fmt.Errorf("capability %.80q: %w", key, errors.ErrUnsupported)
	}
	return nil
}

func (h *Header) parseObject(line string) error {
	line, prerequisite := strings.CutPrefix(line, "-")
	hex, name, _ := strings.Cut(line, " ")
	id, err := h.Format.ParseID(hex)
	switch {
	case err != nil:
		return fmt.Errorf("%w: %v", object.ErrCorrupt, err)
	case prerequisite:
		h.Prerequisites = append(h.Prerequisites, id)
	case name == "":
		return fmt.Errorf("%w: the ref at %s has no name", object.ErrCorrupt, id)
	default:
		h.Refs = append(h.Refs, Ref{Name: name, ID: id})
	}
	return nil
}

// WriteTo writes the header, which the pack must follow. It writes version 2,
// which every git reads, unless the format or a filter needs version 3.
func (h *Header) WriteTo(w io.Writer) (int64, error) {
	b := []byte(signatureV2)
	if h.Format != object.SHA1 || h.Filter != "" {
		b = fmt.Appendf(nil, "%s@object-format=%s\n", signatureV3, h.Format)
	}
	if h.Filter != "" {
		if strings.ContainsAny(h.Filter, "\n\x00") {
			return 0, fmt.Errorf("bundle: invalid filter %q", h.Filter)
		}
		b = fmt.Appendf(b, "@filter=%s\n", h.Filter)
	}
	for _, id := range h.Prerequisites {
		if id.IsZero() || id.Format() != h.Format {
			return 0, fmt.Errorf("bundle: prerequisite %s is no %s id", id, h.Format)
		}
		b = fmt.Appendf(b, "-%s \n", id)
	}
	for _, ref := range h.Refs {
		if ref.Name == "" || strings.ContainsAny(ref.Name, " \t\r\n\x00") {
			return 0, fmt.Errorf("bundle: invalid ref name %q", ref.Name)
		}
		if ref.ID.IsZero() || ref.ID.Format() != h.Format {
			return 0, fmt.Errorf("bundle: ref %s: %s is no %s id", ref.Name, ref.ID, h.Format)
		}
		b = fmt.Appendf(b, "%s %s\n", ref.ID, ref.Name)
	}
	n, err := w.Write(append(b, '\n'))
	return int64(n), err
}
