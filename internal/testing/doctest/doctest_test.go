// Package doctest checks that the Go in the documentation is quoted from code
// that compiles. It also holds the examples that belong to no other package.
package doctest

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var goBlock = regexp.MustCompile("(?ms)^[ \t]*```go\\s*?\n(.*?)^[ \t]*```")

// lines returns the lines of code that are not blank, with their spacing made even.
func lines(code string) (all []string) {
	for line := range strings.Lines(code) {
		if words := strings.Fields(line); len(words) > 0 {
			all = append(all, strings.Join(words, " "))
		}
	}
	return all
}

// quotes reports whether snippet is a run of lines of source, from which it may
// leave out three-line error checks.
func quotes(snippet, source []string) bool {
	for i := range source {
		if starts(snippet, source[i:]) {
			return true
		}
	}
	return false
}

func starts(snippet, source []string) bool {
	switch {
	case len(snippet) == 0:
		return true
	case len(source) > 0 && snippet[0] == source[0]:
		return starts(snippet[1:], source[1:])
	case len(source) > 2 && source[0] == "if err != nil {" && source[2] == "}":
		return starts(snippet, source[3:])
	}
	return false
}

func TestQuotes(t *testing.T) {
	source := lines("func f() {\n\ta,  err := b()\n\tif err != nil {\n\t\treturn\n\t}\n\n\tc(a)\n\td(a)\n}")
	for snippet, want := range map[string]bool{
		"a, err := b()\nc(a)":                       true,
		"a, err := b()\nif err != nil {\nreturn\n}": true,
		"a, err := b()\nd(a)":                       false,
		"d(a)\nc(a)":                                false,
		"c(b)":                                      false,
		"d(a)\n}\ne()":                              false,
	} {
		if quotes(lines(snippet), source) != want {
			t.Errorf("quotes(%q) is not %t", snippet, want)
		}
	}
}

func TestSnippetsAreQuotedFromExamples(t *testing.T) {
	root := os.DirFS("../../..")
	var sources [][]string
	pages := map[string]string{}
	err := fs.WalkDir(root, ".", func(name string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		} else if d.IsDir() && name != "." && (d.Name()[0] == '.' || d.Name() == "testdata") {
			return fs.SkipDir
		}
		isTest, isPage := strings.HasSuffix(name, "_test.go"), path.Ext(name) == ".md"
		isExample := isTest && strings.Contains(d.Name(), "example") || path.Ext(name) == ".go" && strings.HasPrefix(name, "examples/")
		if !isPage && !isExample {
			return nil
		}
		text, err := fs.ReadFile(root, name)
		if isPage {
			pages[name] = string(text)
		} else {
			sources = append(sources, lines(string(text)))
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}

	blocks := 0
	for name, text := range pages {
		for _, at := range goBlock.FindAllStringSubmatchIndex(text, -1) {
			blocks++
			snippet := text[at[2]:at[3]]
			if !slices.ContainsFunc(sources, func(source []string) bool { return quotes(lines(snippet), source) }) {
				t.Errorf("%s:%d: this is in no *example*_test.go file, nor below examples/:\n%s", name, 1+strings.Count(text[:at[2]], "\n"), snippet)
			}
		}
	}
	if blocks == 0 {
		t.Error("found no Go in the documentation")
	}
}
