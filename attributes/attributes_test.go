package attributes

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

func parse(text string) *File { return Parse("f", []byte(text)) }

func TestWarnings(t *testing.T) {
	for text, want := range map[string]string{
		"\xff\xfe*\x00 \x00":          "UTF-16",
		"\x00*\x00 \x00o":             "UTF-16",
		byteOrderMark + "*.jpg odb=x": "byte-order mark",
		"# c\r*.jpg odb=x\r":          "carriage return",
		"*.jpg\x00 odb=x":             "NUL",
		"*.jpg odb = x":               `space before "="`,
		"*.jpg odb= x":                "value is empty",
		"*.jpg odb":                   "value is empty",
		"*.jpg ODB=x":                 "case-sensitive",
		"*.jpg -odb=x":                "value is ignored",
		`*.jpg odb="x"`:               "quotes",
		"*.jpg odb=x,-diff":           "ends a value",
		"*.jpg odb=x\u00a0":           "ends a value",
		"*.jpg odb:x":                 "not an attribute name",
		"*.jpg odb=x builtin_y":       "reserves",
		"*.jpg odb=x # photos":        "comment",
		"*.jpg\u00a0odb=x":            "all taken as the pattern",
		"\u200b*.jpg odb=x":           "invisible",
		"caf\xe9.jpg odb=x":           "not UTF-8",
		"media/ odb=x":                "trailing slash",
		"!*.jpg odb=x":                "negative pattern",
		"./a.jpg odb=x":               "no path has",
		"[a.jpg odb=x":                "not closed",
		"my file.jpg odb=x":           "first space",
		"*.{jpg,png} odb=x":           "braces",
		"*.jpg,*.png odb=x":           "not a list",
		"'*.jpg' odb=x":               "quotes",
		`img\*.jpg odb=x`:             "backslash",
		"[attr]big odb=x":             "outside the top level",
		strings.Repeat("a", maxLine):  "2048 bytes",
	} {
		var got []Warning
		New(nil, &Options{Warn: func(w Warning) { got = append(got, w) }}).Enter("d", parse(text))
		if len(got) != 1 || !strings.Contains(got[0].Cause, want) {
			t.Errorf("%.40q: %v, want one about %s", text, got, want)
		}
	}
	fine := byteOrderMark + "# c\r\n[attr]big odb=x -diff\r\n\n*.[jJ]pg big\n\"a b\" -odb\n\\!a !odb\n/doc/ export-ignore\nart/**/*.psd odb=a.b"
	New(parse(fine), &Options{Warn: func(w Warning) { t.Error(w) }})
	if n := len(parse(strings.Repeat("!a\n", 1000)).Warnings); n != maxWarnings {
		t.Errorf("%d warnings were kept", n)
	}
}

func TestAllHasGitsOrder(t *testing.T) {
	d := New(parse("* z text"), &Options{Info: parse("* b=1"), Global: parse("x y\n* diff")}).Enter("d", parse("* a y"))
	var names []string
	for _, a := range d.All("f") {
		names = append(names, a.Name)
	}
	if got := strings.Join(names, " "); got != "diff text y z b a" {
		t.Errorf("order: %s", got)
	}
}

func TestKeyForgetsThePath(t *testing.T) {
	root := New(parse("*.jpg odb=x\nart/** odb=y\n**/raw/*.psd big\na/*/*.c text\n[attr]big odb=z"), &Options{Only: []string{"odb"}})
	nested := parse("*.png odb=x")
	level := map[Key]*Dir{root.Key(): root}
	for range 40 {
		below := map[Key]*Dir{}
		for _, d := range level {
			for _, name := range []string{"a", "b", "art", "raw"} {
				sub := d.Enter(name, nested)
				below[sub.Key()] = sub
			}
		}
		// Below art or not, and in a raw or not.
		if level = below; len(level) > 4 {
			t.Fatalf("%d keys at one depth", len(level))
		}
	}
}

func TestEqualKeysAnswerAlike(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 6))
	random := func() *File { return parse(randomFile(rng, func() string { return randomPattern(rng) })) }
	probes, probeFile := randomPaths(rng, 30), parse("a m\nb n\naa odb=probe")
	answers := func(d *Dir) (all []Attr) {
		for _, path := range probes {
			sub, parts := d, strings.Split(strings.TrimSuffix(path, "/"), "/")
			for _, name := range parts[:len(parts)-1] {
				sub = sub.Enter(name, map[string]*File{"b": probeFile}[name])
			}
			all = append(all, sub.Get(parts[len(parts)-1], "odb"))
		}
		return all
	}
	seen, repeats := map[Key][]Attr{}, 0
	for range 400 {
		root, info := random(), random()
		full, only := New(root, &Options{Info: info}), New(root, &Options{Info: info, Only: []string{"odb"}})
		for range 5 {
			got := answers(only)
			if !slices.Equal(got, answers(full)) {
				t.Fatal("Only changed an answer")
			}
			if want, ok := seen[only.Key()]; ok {
				if repeats++; !slices.Equal(got, want) {
					t.Fatalf("one key has the answers %v and %v", got, want)
				}
			}
			seen[only.Key()] = got
			name, file := pick(rng, "a", "b", "ab"), []*File{nil, nil, random()}[rng.IntN(3)]
			full, only = full.Enter(name, file), only.Enter(name, file)
		}
	}
	if repeats < 100 {
		t.Errorf("only %d keys were repeats", repeats)
	}
}

func TestCommonLookupsDoNotAllocate(t *testing.T) {
	d := New(parse("[attr]big odb=x binary\n*.jpg big\nMakefile text\n*.[ch] diff=c"), nil)
	allocs := testing.AllocsPerRun(10, func() {
		if d.Enter("src", nil).Get("a.jpg", "odb").Value != "x" || d.Get("a.c", "odb").State != Unspecified {
			t.Error("wrong answer")
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestEachMacroExpandsOnce(t *testing.T) {
	var text strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&text, "[attr]m%d m0 m%d m%[2]d\n", i, i+1)
	}
	if got := len(New(parse(text.String()+"* m0"), nil).All("f")); got != 1001 {
		t.Errorf("%d attributes", got)
	}
}

type brokenFS struct{}

func (brokenFS) Open(string) (fs.File, error) { return nil, fs.ErrPermission }

func TestMatcherErrors(t *testing.T) {
	if _, err := NewMatcher(brokenFS{}, nil).Get("a", "odb"); !errors.Is(err, fs.ErrPermission) {
		t.Errorf("an unreadable file: %v", err)
	}
	for _, path := range []string{"", "/a", "../a", "a//b", "./a"} {
		if _, err := NewMatcher(fstest.MapFS{}, nil).All(path); !errors.Is(err, fs.ErrInvalid) {
			t.Errorf("%q: %v", path, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("[attr]m odb=x -m\n\"a\\040b\" m\r\n/d**/*.[a-c] !odb", "a b")
	f.Add(byteOrderMark+"d/** binary odb", "f")
	f.Fuzz(func(t *testing.T, text, name string) {
		file := parse(text)
		d := New(file, nil).Enter("d", file)
		for _, a := range d.All(name) {
			only := New(file, &Options{Only: []string{a.Name}}).Enter("d", file)
			if d.Get(name, a.Name) != a || only.Get(name, a.Name) != a || only.Key() == d.Key() {
				t.Errorf("lookups of %v disagree", a)
			}
		}
	})
}
