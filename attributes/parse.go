package attributes

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// MaxFileSize is the size from which git ignores an attributes file. A caller
// need not read more than this for [Parse].
const MaxFileSize = 100 << 20

const (
	maxLine     = 2048 // Git ignores a line this long.
	maxWarnings = 100
	blanks      = " \t\r\n"
)

// File is a parsed attributes file. Nil is an empty one.
type File struct {
	// Warnings has the first hundred lines that git would ignore, or read
	// otherwise than they seem to be meant.
	Warnings []Warning

	name  string
	lines []line

	odbMacros map[string]bool // The macros so far that set "odb".
}

// line is "PATTERN ATTR..." or "[attr]MACRO ATTR...".
type line struct {
	number  int
	macro   string
	pattern pattern
	attrs   []Attr
}

// Parse reads an attributes file. The name is for warnings. Like git, it drops
// the lines that it cannot use, so it never fails.
//
// It always skips a UTF-8 byte-order mark. Git does so in a work tree, but not
// when it reads the file from the index or a commit.
func Parse(name string, data []byte) *File {
	f := &File{name: name, odbMacros: map[string]bool{}}
	if len(data) >= MaxFileSize {
		f.warn(0, "ignored: the file has %d MiB or more", MaxFileSize>>20)
		return f
	}
	if isUTF16(data) {
		f.warn(0, "ignored: the file is in UTF-16, which git cannot read; save it as UTF-8")
		return f
	}
	content, marked := strings.CutPrefix(string(data), byteOrderMark)
	number := 0
	for text := range strings.Lines(content) {
		number++
		text = strings.TrimSuffix(strings.TrimSuffix(text, "\n"), "\r")
		text, _, hasNUL := strings.Cut(text, "\x00")
		if hasNUL {
			f.warn(number, "the line is ignored from its NUL byte on")
		}
		f.parseLine(number, text)
	}
	if marked && len(f.lines) > 0 && f.lines[0].number == 1 {
		f.warn(1, "git misses this line in the index or a commit, because of the byte-order mark; save the file without one")
	}
	return f
}

const byteOrderMark = "\xef\xbb\xbf"

// isUTF16 looks for a byte-order mark, or for the zero bytes that two ASCII
// characters have in UTF-16.
func isUTF16(b []byte) bool {
	if len(b) < 4 {
		return false
	}
	return string(b[:2]) == "\xff\xfe" || string(b[:2]) == "\xfe\xff" || b[0]|b[2] == 0 || b[1]|b[3] == 0
}

func (f *File) warn(line int, format string, args ...any) {
	if len(f.Warnings) < maxWarnings {
		f.Warnings = append(f.Warnings, Warning{File: f.name, Line: line, Cause: fmt.Sprintf(format, args...)})
	}
}

func (f *File) parseLine(number int, whole string) {
	text := strings.Trim(whole, blanks)
	if strings.Contains(text, "\r") {
		f.warn(number, "a carriage return alone does not end a line; save the file with LF or CRLF")
	}
	if text == "" || text[0] == '#' {
		return
	}
	if len(whole) >= maxLine {
		f.warn(number, "ignored: the line has %d bytes or more", maxLine)
		return
	}
	subject, rest, quoted := unquote(text)
	if !quoted {
		subject, rest = cutWord(text)
	}
	l, err := parseSubjectAndAttrs(subject, rest)
	if err != nil {
		f.warn(number, "ignored: %v", err)
		return
	}
	l.number = number
	if l.macro == "" {
		l.pattern = f.compilePattern(number, subject, l.attrs)
	}
	if l.macro != "" && f.indexOfODB(l.attrs) >= 0 {
		f.odbMacros[l.macro] = true
	}
	for word, rest := cutWord(rest); word != ""; word, rest = cutWord(rest) {
		if mistake := odbMistake(word); mistake != "" {
			f.warn(number, "%q %s", word, mistake)
		}
	}
	f.lines = append(f.lines, l)
}

// parseSubjectAndAttrs returns a line with its attributes and, if subject defines
// a macro, the macro's name. An error says why git ignores the line.
func parseSubjectAndAttrs(subject, rest string) (line, error) {
	attrs, err := parseAttrs(rest)
	if err != nil {
		return line{}, err
	}
	if macro, ok := strings.CutPrefix(subject, "[attr]"); ok && macro != "" {
		name, _ := cutWord(macro)
		return line{macro: name, attrs: attrs}, checkName(name)
	}
	if strings.HasPrefix(subject, "!") {
		return line{}, fmt.Errorf(`%q is a negative pattern; unset the attribute with "-NAME", or write "\!" for a "!"`, subject)
	}
	return line{attrs: attrs}, nil
}

// compilePattern compiles the pattern of a line, and warns if it seems mistaken.
// For a malformed pattern it returns one that matches nothing.
func (f *File) compilePattern(number int, text string, attrs []Attr) pattern {
	p, err := compile(text)
	if err != nil {
		f.warn(number, "%q matches nothing: %v", text, err)
		return pattern{}
	}
	if mistake := patternMistake(text, attrs, f.indexOfODB(attrs)); mistake != "" {
		f.warn(number, "%q %s", text, mistake)
	}
	return p
}

// cutWord returns the first run of bytes that are not blank, and what follows.
func cutWord(s string) (word, rest string) {
	s = strings.TrimLeft(s, blanks)
	if end := strings.IndexAny(s, blanks); end >= 0 {
		return s[:end], s[end:]
	}
	return s, ""
}

// unquote reads a leading string in C's quotes. It reports false for a malformed
// one too, because git then takes the quotes as ordinary characters.
func unquote(s string) (text, rest string, ok bool) {
	rest, ok = strings.CutPrefix(s, `"`)
	if !ok {
		return "", "", false
	}
	var b []byte
	for rest != "" && rest[0] != '"' {
		c := rest[0]
		if c != '\\' {
			b, rest = append(b, c), rest[1:]
			continue
		}
		if len(rest) < 2 || !strings.Contains(`abfnrtv\"0123`, rest[1:2]) {
			return "", "", false
		}
		r, _, tail, err := strconv.UnquoteChar(rest, '"')
		if err != nil {
			return "", "", false
		}
		b, rest = append(b, byte(r)), tail
	}
	text, _, _ = strings.Cut(string(b), "\x00")
	rest, ok = strings.CutPrefix(rest, `"`)
	return text, rest, ok
}

func parseAttrs(text string) ([]Attr, error) {
	var attrs []Attr
	for word, rest := cutWord(text); word != ""; word, rest = cutWord(rest) {
		a := Attr{State: Set}
		name, value, valued := strings.Cut(word, "=")
		switch {
		case name == "":
			return nil, errors.New(`there is a space before "="; write NAME=VALUE`)
		case word[0] == '#':
			return nil, errors.New("a comment must have a line of its own")
		case word[0] == '-':
			a.State, name = Unset, name[1:]
		case word[0] == '!':
			a.State, name = Unspecified, name[1:]
		case valued:
			a.State, a.Value = Valued, value
		}
		if err := checkName(name); err != nil {
			return nil, err
		}
		a.Name = name
		attrs = append(attrs, a)
	}
	return attrs, nil
}

func checkName(name string) error {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-._"
	if name == "" || name[0] == '-' || strings.TrimLeft(name, allowed) != "" {
		return fmt.Errorf(`%+q is not an attribute name, which has only letters, digits, "-", "." and "_"`, name)
	}
	if strings.HasPrefix(name, "builtin_") {
		return fmt.Errorf(`%q is not an attribute name: git reserves "builtin_"`, name)
	}
	return nil
}
