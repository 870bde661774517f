package object

import (
	"bytes"
	"slices"
	"strconv"
	"strings"
)

// Severity says how bad a [Problem] is.
type Severity uint8

// The severities, as git's fsck has them by default.
const (
	Note    Severity = iota // Never refused.
	Warning                 // Refused in a transfer with fsckObjects set.
	Error                   // Fails fsck too.
)

// Problem is one fault in an object's content.
type Problem struct {
	Code     string // Git's message id, such as "zeroPaddedFilemode".
	Severity Severity
	Text     string
}

// String returns the code and the text.
func (p Problem) String() string { return p.Code + ": " + p.Text }

// Check returns what "git fsck --strict" would say of an object's content,
// each code at most once. It does not look at the objects it names.
func Check(f Format, t Type, data []byte) []Problem {
	c := checker{format: f}
	switch t {
	case TypeTree:
		c.tree(data)
	case TypeCommit:
		c.commit(data)
	case TypeTag:
		c.tag(data)
	}
	return c.problems
}

type checker struct {
	format   Format
	problems []Problem
}

// report records a problem if bad is true and the code is new. It returns bad, so
// that a caller can stop at a problem that makes further checks pointless.
func (c *checker) report(bad bool, s Severity, code, text string) bool {
	if bad && !slices.ContainsFunc(c.problems, func(p Problem) bool { return p.Code == code }) {
		c.problems = append(c.problems, Problem{code, s, text})
	}
	return bad
}

// headers returns the header lines, or false if they have no proper end.
func (c *checker) headers(data []byte) (lines, bool) {
	head, _, ended := bytes.Cut(data, []byte("\n\n"))
	bad := c.report(bytes.IndexByte(head, 0) >= 0, Error, "nulInHeader", "a header holds a NUL byte") ||
		c.report(!ended && !bytes.HasSuffix(head, []byte("\n")), Error, "unterminatedHeader", "the last header has no newline")
	return strings.Split(string(head), "\n"), !bad
}

type lines []string

// take removes the first line if it has the key, and returns its value.
func (l *lines) take(key string) (string, bool) {
	if len(*l) == 0 {
		return "", false
	}
	value, ok := strings.CutPrefix((*l)[0], key+" ")
	if ok {
		*l = (*l)[1:]
	}
	return value, ok
}

func (c *checker) badID(text, code string) bool {
	_, err := c.format.ParseID(text)
	return c.report(err != nil, Error, code, "a header holds an invalid id")
}

func (c *checker) commit(data []byte) {
	head, ok := c.headers(data)
	if !ok {
		return
	}
	value, ok := head.take("tree")
	if c.report(!ok, Error, "missingTree", "no tree line") || c.badID(value, "badTreeSha1") {
		return
	}
	for value, ok = head.take("parent"); ok; value, ok = head.take("parent") {
		c.badID(value, "badParentSha1")
	}
	authors := 0
	for value, ok = head.take("author"); ok; value, ok = head.take("author") {
		authors++
		c.signature(value)
	}
	c.report(authors == 0, Error, "missingAuthor", "no author line")
	c.report(authors > 1, Error, "multipleAuthors", "more than one author line")
	value, ok = head.take("committer")
	if !c.report(!ok, Error, "missingCommitter", "no committer line") {
		c.signature(value)
	}
	c.report(bytes.IndexByte(data, 0) >= 0, Warning, "nulInCommit", "the message holds a NUL byte")
}

func (c *checker) tag(data []byte) {
	head, ok := c.headers(data)
	if !ok {
		return
	}
	value, ok := head.take("object")
	if c.report(!ok, Error, "missingObject", "no object line") || c.badID(value, "badObjectSha1") {
		return
	}
	value, ok = head.take("type")
	if c.report(!ok, Error, "missingTypeEntry", "no type line") {
		return
	}
	_, err := ParseType(value)
	c.report(err != nil, Error, "badType", "the type is unknown")
	_, ok = head.take("tag")
	if c.report(!ok, Error, "missingTagEntry", "no tag line") {
		return
	}
	value, ok = head.take("tagger")
	if !c.report(!ok, Note, "missingTaggerEntry", "no tagger line") {
		c.signature(value)
	}
}

// signature reports the first fault of "NAME <EMAIL> SECONDS ZONE".
func (c *checker) signature(line string) {
	if code, text := signatureFault(line); code != "" {
		c.report(true, Error, code, "identity line: "+text)
	}
}

// signatureFault returns git's code for the first fault in a signature, and a
// description. Both are empty if there is none.
func signatureFault(line string) (code, text string) {
	open := strings.IndexAny(line, "<>")
	switch {
	case open < 0:
		return "missingEmail", "no email"
	case line[open] == '>':
		return "badName", "'>' in the name"
	case open == 0:
		return "missingNameBeforeEmail", "nothing before the email"
	case line[open-1] != ' ':
		return "missingSpaceBeforeEmail", "no space before the email"
	}
	line = line[open+1:]
	end := strings.IndexAny(line, "<>")
	if end < 0 || line[end] != '>' {
		return "badEmail", "bad email"
	}
	date, spaced := strings.CutPrefix(line[end+1:], " ")
	seconds, zone, zoned := strings.Cut(strings.TrimLeft(date, " \t"), " ")
	_, overflow := strconv.ParseInt(seconds, 10, 64)
	switch {
	case !spaced:
		return "missingSpaceBeforeDate", "no space before the date"
	case len(seconds) > 1 && seconds[0] == '0':
		return "zeroPaddedDate", "zero-padded date"
	case !zoned || seconds == "" || countDigits(seconds) != len(seconds):
		return "badDate", "bad date"
	case overflow != nil:
		return "badDateOverflow", "date out of range"
	case len(zone) != 5 || zone[0] != '+' && zone[0] != '-' || countDigits(zone[1:]) != 4:
		return "badTimezone", "bad time zone"
	}
	return "", ""
}
