// Apicheck compares the exported names of the public packages, and the commands
// and flags of gitkeel, with their record in api.txt. Run it in the module's root:
//
//	go run ./internal/tools/apicheck          fails if they differ
//	go run ./internal/tools/apicheck -write   records what is new
//
// Each line of the record is one thing that a user can depend on, such as a
// function's signature or a flag. A line that is gone or changed would break users,
// so apicheck fails then, even with -write: it never takes a line out of the record.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strings"
)

func main() {
	write := flag.Bool("write", false, "record what is new")
	flag.Parse()
	if err := run(*write); err != nil {
		fmt.Fprintln(os.Stderr, "apicheck:", err)
		os.Exit(1)
	}
}

func run(write bool) error {
	packages, err := packageLines(".")
	if err != nil {
		return err
	}
	commands, err := commandLines("./cmd/gitkeel")
	if err != nil {
		return err
	}
	return check("api.txt", slices.Concat(packages, commands), write)
}

// check compares the present lines with those of a file.
func check(file string, present []string, write bool) error {
	text, err := os.ReadFile(file)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	recorded := strings.FieldsFunc(string(text), func(c rune) bool { return c == '\n' || c == '\r' })
	present = slices.Compact(slices.Sorted(slices.Values(present)))
	gone, added := listMissing("-", recorded, present), listMissing("+", present, recorded)
	switch {
	case gone != "":
		return fmt.Errorf("this change breaks users: lines of %s are gone or changed\n%s%s", file, gone, added)
	case write:
		return os.WriteFile(file, []byte(strings.Join(present, "\n")+"\n"), 0o666)
	case added != "":
		return fmt.Errorf("%s lacks these lines\n%sIf they are meant to stay for good, run: go run ./internal/tools/apicheck -write", file, added)
	}
	return nil
}

// listMissing returns the lines that are not in others, each prefixed with mark.
func listMissing(mark string, lines, others []string) string {
	var list strings.Builder
	for _, line := range lines {
		if !slices.Contains(others, line) {
			fmt.Fprintln(&list, mark, line)
		}
	}
	return list.String()
}

func output(dir, program string, args ...string) (string, error) {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stderr = dir, os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w", cmd, err)
	}
	return string(out), nil
}
