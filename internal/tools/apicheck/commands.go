package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// flagHelp matches "  -o, --output FILE   what it does".
var flagHelp = regexp.MustCompile(`^(?:  (-\w), |      )(--[\w-]+)( \S)?`)

// commandLines builds a command and returns a line for each of its subcommands and
// flags, which it finds by running each with --help.
func commandLines(pkg string) ([]string, error) {
	dir, err := os.MkdirTemp("", "apicheck")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	program := filepath.Join(dir, "command.exe")
	if _, err := output(".", "go", "build", "-o", program, pkg); err != nil {
		return nil, err
	}
	var lines []string
	for todo := [][]string{{filepath.Base(pkg)}}; len(todo) > 0; todo = todo[1:] {
		help, err := output(dir, program, slices.Concat(todo[0][1:], []string{"--help"})...)
		if err != nil {
			return nil, err
		}
		name := "cmd " + strings.Join(todo[0], " ")
		lines = append(lines, name)
		commands, flags := parseHelp(help)
		for _, f := range flags {
			lines = append(lines, name+", flag "+f)
		}
		for _, c := range commands {
			todo = append(todo, slices.Concat(todo[0], []string{c}))
		}
	}
	return lines, nil
}

// parseHelp returns the subcommands and flags in a help text, except those that
// cobra adds by itself. Every flag's value is called VALUE, because its name is
// free to change. A short flag gets an entry of its own, so that adding one does
// not change the entry of the long flag.
func parseHelp(help string) (commands, flags []string) {
	var heading string
	for line := range strings.SplitSeq(help, "\n") {
		words, flag := strings.Fields(line), flagHelp.FindStringSubmatch(line)
		switch {
		case len(words) == 0 || line[0] != ' ':
			heading = strings.ToLower(line)
		case strings.HasSuffix(heading, "commands:") && words[0] != "help" && words[0] != "completion":
			commands = append(commands, words[0])
		case heading == "flags:" && flag != nil && flag[2] != "--help":
			short, long, takesValue := flag[1], flag[2], flag[3] != ""
			if takesValue {
				long += " VALUE"
			}
			flags = append(flags, long)
			if short != "" {
				flags = append(flags, short+" = "+long)
			}
		}
	}
	return commands, flags
}
