package wildmatch

import (
	"strings"
	"testing"
)

// Package attributes compares random patterns with stock git.
func TestMatch(t *testing.T) {
	for pattern, paths := range map[string]struct{ yes, no string }{
		"a":             {"a", "A ab b/a a/b"},
		"*.c":           {".c a.c", "a.cc d/a.c"},
		"a?*b*c":        {"axbc axbbcbc", "abc a/bc"},
		"**":            {"a a/b", ""},
		"a/**":          {"a/ a/b a/b/c", "a ab/c"},
		"**/a/b":        {"a/b a/a/b x/y/a/b", "a/x/b xa/b"},
		"a/**/b/**/c":   {"a/b/c a/b/b/x/c", "a/c a/b"},
		`**\/b`:         {"a/b a/a/b", "b"},
		"a**/b":         {"ax/b", "a/x/b"},
		`\*\[`:          {"*[", "a["},
		"[]a-c-e]":      {"] b - e", "d"},
		"[!a/]":         {"b", "a /"},
		"[[:digit:]-z]": {"1 - z", "a"},
		"[[:x]":         {"[ : x", "]"},
		"[[:x:]]":       {"", "x x]"},
		"[a":            {"", "a [a"},
		`a\`:            {"", `a a\`},
	} {
		for want, list := range map[bool]string{true: paths.yes, false: paths.no} {
			for path := range strings.FieldsSeq(list) {
				if Match(pattern, path, false) != want {
					t.Errorf("Match(%q, %q) is not %v", pattern, path, want)
				}
			}
		}
	}
	if !Match("A/[X-Z]*.jpg", "a/y.JPG", true) {
		t.Error("case was not ignored")
	}
}

// A matcher that backtracks would not finish these.
func TestCostIsBounded(t *testing.T) {
	if Match(strings.Repeat("*a", 500)+"b", strings.Repeat("a", 2000), false) ||
		Match(strings.Repeat("**/a/*/", 200)+"b", strings.Repeat("a/", 2000)+"c", false) {
		t.Error("matched without the final b")
	}
}

func FuzzMatch(f *testing.F) {
	f.Add(`a/**/[!b-c[:alpha:]]*\/?`, "a/x/1/y")
	f.Add("**/*.c", "d/a.c")
	f.Fuzz(func(t *testing.T, pattern, path string) {
		got := Match(pattern, path, false)
		if p, err := Compile(pattern); err == nil && Match(p.String(), path, false) != got {
			t.Errorf("%q and its String %q differ on %q", pattern, p, path)
		}
		if !strings.ContainsAny(pattern, `*?[\`) && got != (pattern == path) {
			t.Errorf("the literal %q on %q: %v", pattern, path, got)
		}
	})
}
