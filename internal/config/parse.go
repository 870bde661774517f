package config

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
)

const byteOrderMark = "\xef\xbb\xbf"

// Parse reads one file's content and follows no include. The name is for
// entries and errors.
func Parse(name string, data []byte) (*Config, error) {
	items, err := scan(name, data)
	if err != nil {
		return nil, err
	}
	c := &Config{}
	for _, it := range items {
		if !it.header {
			c.Entries = append(c.Entries, it.Entry)
		}
	}
	return c, nil
}

// item is a section header or a setting, with its place in the file. A setting
// reaches from its name through the newline that ends it.
type item struct {
	Entry
	header     bool
	prefix     string // The section and subsection, with a final dot.
	start, end int
	endsFile   bool // The scanner reached the end of the file while reading it.
}

// scanner reads this syntax, in which a line may hold several headers and then
// one setting:
//
//	[section]  or  [section "subsection"]  or  [section.subsection]
//	name
//	name = value, "quoted" in parts, continued \
//	    on the next line  # or ; starts a comment
type scanner struct {
	data []byte
	pos  int
	eof  bool
}

func scan(name string, data []byte) ([]item, error) {
	if isUTF16(data) {
		return nil, fmt.Errorf("%s: the file is in UTF-16, which git cannot read: save it as UTF-8", name)
	}
	s := scanner{data: data, pos: len(data) - len(bytes.TrimPrefix(data, []byte(byteOrderMark)))}
	var items []item
	var prefix string
	// lineAt counts on from its last call, so positions must not go back.
	line, counted := 1, 0
	lineAt := func(pos int) int {
		line += bytes.Count(data[counted:pos], []byte("\n"))
		counted = pos
		return line
	}
	for !s.eof {
		it := item{start: s.pos}
		var err error
		c := s.next()
		switch {
		case isSpace(c):
			continue
		case c == '#' || c == ';':
			s.skipLine()
			continue
		case c == '[':
			it.header = true
			prefix, err = s.header()
		case isLetter(c):
			s.pos--
			it.Entry, err = s.setting(prefix)
		default:
			err = fmt.Errorf("want a section or a name, found %q", s.restOfLine(it.start))
		}
		if err != nil {
			return nil, fmt.Errorf("%s:%d: bad config line: %w", name, lineAt(max(it.start, s.pos-1)), err)
		}
		it.File, it.Line = name, lineAt(it.start)
		it.prefix, it.end, it.endsFile = prefix, s.pos, s.eof
		items = append(items, it)
	}
	return items, nil
}

func isUTF16(data []byte) bool {
	if len(data) < 2 {
		return false
	}
	start := string(data[:2])
	return start == "\xff\xfe" || start == "\xfe\xff" || start == "[\x00" || start == "\x00["
}

// next returns one byte, with a newline for CRLF and for the end of the file.
func (s *scanner) next() byte {
	if s.pos == len(s.data) {
		s.eof = true
		return '\n'
	}
	if s.data[s.pos] == '\r' && s.pos+1 < len(s.data) && s.data[s.pos+1] == '\n' {
		s.pos++
	}
	s.pos++
	return s.data[s.pos-1]
}

func (s *scanner) skipLine() {
	for s.next() != '\n' {
	}
}

// restOfLine returns a few bytes to show in an error. It stops before a value,
// which may be a secret.
func (s *scanner) restOfLine(pos int) []byte {
	text := s.data[pos:min(pos+20, len(s.data))]
	if end := bytes.IndexAny(text[1:], "=\r\n"); end >= 0 {
		return text[:end+1]
	}
	return text
}

// word returns a run of name bytes in lower case, and the byte after it. With
// dots, a dot counts as a name byte.
func (s *scanner) word(dots bool) (string, byte) {
	start := s.pos
	for s.pos < len(s.data) && (isNameByte(s.data[s.pos]) || dots && s.data[s.pos] == '.') {
		s.pos++
	}
	word := strings.ToLower(string(s.data[start:s.pos]))
	return word, s.next()
}

// header reads what follows a "[" and returns the prefix of the section's keys.
func (s *scanner) header() (string, error) {
	section, c := s.word(true)
	if c == ']' && section != "" {
		return section + ".", nil
	}
	spaced := isSpace(c)
	for isSpace(c) && c != '\n' {
		c = s.next()
	}
	if !spaced || c != '"' {
		return "", errors.New(`want [section] or [section "subsection"]`)
	}
	var sub []byte
	for c = s.next(); c != '"'; c = s.next() {
		if c == '\\' {
			c = s.next()
		}
		if c == '\n' {
			return "", errors.New("the subsection's quote is not closed")
		}
		sub = append(sub, c)
	}
	if s.next() != ']' {
		return "", errors.New(`want "]" right after the subsection`)
	}
	return section + "." + string(sub) + ".", nil
}

func (s *scanner) setting(prefix string) (Entry, error) {
	name, c := s.word(false)
	for c == ' ' || c == '\t' {
		c = s.next()
	}
	switch c {
	case '\n':
		return Entry{Key: beforeNUL(prefix + name), NoValue: true}, nil
	case '=':
		value, err := s.value()
		return Entry{Key: beforeNUL(prefix + name), Value: beforeNUL(value)}, err
	}
	return Entry{}, fmt.Errorf(`want "=" after %q, found %q`, name, []byte{c})
}

// beforeNUL cuts s at its first NUL, where git's C strings end.
func beforeNUL(s string) string {
	s, _, _ = strings.Cut(s, "\x00")
	return s
}

// In a value, a backslash followed by escapeCodes[i] stands for escapedBytes[i].
const escapeCodes, escapedBytes = `ntb\"`, "\n\t\b\\\""

// value reads what follows the "=", through the end of the line.
func (s *scanner) value() (string, error) {
	var value []byte
	keep := 0 // The length without trailing blanks.
	quoted := false
	for {
		c := s.next()
		switch {
		case c == '\n' && quoted:
			return "", errors.New("the value's quote is not closed")
		case c == '\n':
			return string(value[:keep]), nil
		case !quoted && (c == '#' || c == ';'):
			s.skipLine()
			return string(value[:keep]), nil
		case !quoted && isSpace(c):
			if keep > 0 {
				value = append(value, c)
			}
			continue
		case c == '"':
			quoted = !quoted
		case c != '\\':
			value = append(value, c)
		default:
			c = s.next()
			if c == '\n' {
				break // The value continues on the next line.
			}
			i := strings.IndexByte(escapeCodes, c)
			if i < 0 {
				return "", fmt.Errorf(`unknown escape \%c: write a backslash as \\`, c)
			}
			value = append(value, escapedBytes[i])
		}
		keep = len(value)
	}
}
