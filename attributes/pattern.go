package attributes

import (
	"strings"

	"github.com/gitkeel/gitkeel/internal/wildmatch"
)

// pattern is the first word of a line.
type pattern struct {
	choices []*wildmatch.Pattern // Any may match.
	dirOnly bool
}

func compile(text string) (pattern, error) {
	var p pattern
	text, p.dirOnly = strings.CutSuffix(text, "/")
	if !strings.Contains(text, "/") {
		text = "**/" + text
	}
	for _, text := range spellings(strings.TrimPrefix(text, "/")) {
		choice, err := wildmatch.Compile(text)
		if err != nil {
			return pattern{}, err
		}
		p.choices = append(p.choices, choice)
	}
	return p, nil
}

// spellings returns the ordinary patterns that together match what git matches
// with text.
//
// Git compares the literal start of a pattern by itself, so a "**" right after
// it counts as leading even in the middle of a name: "/a**/b" matches "ab" and
// "ax/y/b". The manual does not say so, but files rely on it.
func spellings(text string) []string {
	at := strings.IndexAny(text, `*?[\`)
	if at <= 0 || text[at-1] == '/' || !strings.HasPrefix(text[at:], "**") {
		return []string{text}
	}
	start, rest := text[:at], strings.TrimLeft(text[at:], "*")
	for strings.HasPrefix(rest, "/**") {
		after := strings.TrimLeft(rest[1:], "*")
		if after != "" && after[0] != '/' && !strings.HasPrefix(after, `\/`) {
			break
		}
		rest = after
	}
	switch {
	case rest == "":
		return []string{start + "*", start + "*/**"}
	case rest[0] == '/':
		return []string{start + rest[1:], start + "*/**" + rest}
	case strings.HasPrefix(rest, `\/`):
		return []string{start + "*/**" + rest[1:]}
	}
	return []string{text}
}
