package main

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

func TestHelpHasExamplesThatParse(t *testing.T) {
	for todo := []*cobra.Command{newApp().rootCommand()}; len(todo) > 0; todo = append(todo[1:], todo[0].Commands()...) {
		cmd := todo[0]
		if cmd.Example == "" && !cmd.HasSubCommands() && cmd.Name() != "version" {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		for line := range strings.Lines(cmd.Example) {
			line, ok := strings.CutPrefix(line, "  gitkeel ")
			if !ok {
				continue
			}
			if end := strings.IndexAny(line, "#<>|"); end >= 0 {
				line = line[:end]
			}
			found, args, err := newApp().rootCommand().Traverse(strings.Fields(line))
			if err == nil && !found.DisableFlagParsing {
				if err = found.ParseFlags(args); err == nil {
					err = found.ValidateArgs(found.Flags().Args())
				}
			}
			if err != nil || found.HasSubCommands() {
				t.Errorf("gitkeel %s: %v", line, err)
			}
		}
	}
}

func TestCompletion(t *testing.T) {
	git := gittest.Init(t)
	git.Commit(map[string]string{"a": "a"})
	git.Git("tag", "v1")
	git.Git("branch", "$(true)")
	git.Git("remote", "add", "origin", "elsewhere")
	git.Git("config", "odb.media.url", "dir:media")
	for typed, want := range map[string]string{
		"push ":                 "origin",
		"push origin ":          "main v1",
		"cat-file -p v":         "v1",
		"odb prune ":            "media",
		"init --object-format ": "sha1 sha256",
		"help odb re":           "restore",
		"gc ":                   "",
	} {
		out := keel(t, git.Dir, "", append([]string{"__completeNoDesc"}, strings.Split(typed, " ")...)...)
		if words := strings.Fields(out); strings.Join(words[:len(words)-1], " ") != want {
			t.Errorf("%q completes to %q, want %q", typed, out, want)
		}
	}
	if out := keel(t, git.Path(".."), "", "__complete", "-C", filepath.Base(git.Dir), "fetch", "o"); !strings.HasPrefix(out, "origin\n") {
		t.Errorf("with -C it completes to %q", out)
	}
}
