package attributes

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// This file finds lines that git accepts but that cannot be meant as git reads
// them. It is strictest about "odb", since a rule that fails in silence leaves
// large files in the repository.

const odb = "odb"

// indexOfODB returns the index of the first attribute that is or sets "odb", or -1.
func (f *File) indexOfODB(attrs []Attr) int {
	return slices.IndexFunc(attrs, func(a Attr) bool { return a.Name == odb || f.odbMacros[a.Name] })
}

// patternMistake says what is wrong with the pattern of a line, or returns "".
// attrs are the line's attributes, and odbIndex is their [File.indexOfODB].
func patternMistake(pattern string, attrs []Attr, odbIndex int) string {
	parts := strings.Split(strings.TrimPrefix(pattern, "/"), "/")
	switch {
	case odbIndex < 0 && strings.Contains(pattern, odb+"="):
		return `is all taken as the pattern; write the pattern, a space or tab, and then "odb=NAME"`
	case len(attrs) == 0:
		return ""
	case strings.HasSuffix(pattern, "/") && (len(attrs) > 1 || attrs[0].Name != "export-ignore"):
		return `matches no file: it has a trailing slash; add "**" for the files inside`
	case slices.Contains(parts, ".") || slices.Contains(parts, "..") || strings.Contains(pattern, "//"):
		return `matches nothing: no path has ".", ".." or "//" in it`
	case odbIndex < 0:
		return ""
	case odbIndex > 0 && attrs[0].State == Set && strings.Contains(attrs[0].Name, "."):
		return "ends at the first space; put a pattern that has one in double quotes"
	case strings.Contains(pattern, "{") && strings.Contains(pattern, ","):
		return "has braces, which git takes literally; write one line for each choice"
	case strings.Contains(pattern, ",*") || strings.Contains(pattern, ";*"):
		return "is one pattern, not a list; write one line for each"
	case strings.Count(pattern, `"`) == 1 || strings.HasPrefix(pattern, "'") || strings.HasPrefix(pattern, "“"):
		return "has quotes that git takes literally; use a pair of plain double quotes"
	case !utf8.ValidString(pattern):
		return "is not UTF-8, so it matches only names in the same encoding; save the file as UTF-8"
	case strings.ContainsFunc(pattern, isInvisible):
		return "has an invisible character in it"
	case hasWindowsSlash(pattern):
		return `has a backslash, which only escapes; separate directories with "/"`
	}
	return ""
}

func isInvisible(r rune) bool {
	return r > unicode.MaxASCII && (unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b')
}

func hasWindowsSlash(pattern string) bool {
	_, after, _ := strings.Cut(pattern, `\`)
	return after != "" && (after[0] == '*' || unicode.IsLetter(rune(after[0])))
}

// odbMistake says what is wrong with one word of an attribute list, or
// returns "".
func odbMistake(word string) string {
	name, value, valued := strings.Cut(word, "=")
	bare := strings.TrimLeft(name, "-!")
	switch {
	case !strings.EqualFold(bare, odb):
		return ""
	case bare != odb:
		return `has no effect: names are case-sensitive; write "odb"`
	case name != bare && valued:
		return `turns the attribute off, and its value is ignored; write "odb=NAME" to turn it on`
	case name != bare:
		return ""
	case value == "":
		return `names no ODB: the value is empty; write "odb=NAME", without spaces`
	case strings.ContainsAny(value, `"'`):
		return "has quotes, which are part of the name; leave them out"
	case strings.ContainsAny(value, ",;#") || strings.ContainsFunc(value, isInvisible):
		return "names one ODB with all that follows the \"=\"; only a space or tab ends a value"
	}
	return ""
}
