package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
)

const sample = `package lib

import "example.com/m/internal/in"

const Limit = 3

type Store interface{ Get(key string) error }

type Options struct {
	Size   int
	Notify func(done int)
	hidden bool
	*core
}

type core struct{ Depth int }

type Stats = in.Stats

func Open(name string, more ...Options) (*Options, error) { return nil, nil }

func (o Options) Len() int { return 0 }
`

func TestChangesAreJudged(t *testing.T) {
	dir := t.TempDir()
	write := func(name, text string) {
		if err := os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o777); err != nil {
			t.Fatal(err)
		} else if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o666); err != nil {
			t.Fatal(err)
		}
	}
	edited := func(from, to string) []string {
		write("go.mod", "module example.com/m\n")
		write("internal/in/in.go", strings.Replace("package in\ntype Stats struct{ Count int }\nfunc Other() {}", from, to, 1))
		write("lib/lib.go", strings.Replace(sample, from, to, 1))
		lines, err := packageLines(dir)
		if err != nil {
			t.Fatal(err)
		}
		return lines
	}
	record := filepath.Join(dir, "api.txt")
	if err := check(record, edited("", ""), true); err != nil {
		t.Fatal(err)
	}

	const broken, unrecorded = "breaks users", "-write"
	for _, c := range []struct{ from, to, want string }{
		{"done int", "n int", ""},
		{"hidden bool", "secret []int", ""},
		{"Other", "Another", ""},
		{"hidden", "Shown", unrecorded},
		{"const Limit", "var ErrNew error\nconst Limit", unrecorded},
		{"Depth int", "depth int", broken},
		{"Limit = 3", "Limit = 4", broken},
		{"func Open", "func open", broken},
		{"...Options", "[]Options", broken},
		{"done int", "done int64", broken},
		{"(o Options)", "(o *Options)", broken},
		{"error }", "error; Close() }", broken},
		{"Count int", "Total int", broken},
	} {
		lines := edited(c.from, c.to)
		if err := check(record, lines, false); (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q to %q: got %v, want %q", c.from, c.to, err, c.want)
		}
		if c.want == broken {
			errtest.Says(t, check(record, lines, true), broken)
		}
	}
}

func TestParseHelp(t *testing.T) {
	commands, flags := parseHelp(`Examples:
  tool --old

Available Commands:
  help   Help about any command
  run    Run it

Flags:
      --all          take all
      --batch[=x]    read names
  -h, --help         help for tool
  -o, --out FILE     write to FILE
`)
	if want := []string{"run", "--all", "--batch", "--out VALUE", "-o = --out VALUE"}; !slices.Equal(slices.Concat(commands, flags), want) {
		t.Errorf("got %q and %q, want %q", commands, flags, want)
	}
}
