package main

import (
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

func TestClonesThenFetches(t *testing.T) {
	remote, dir := gittest.Init(t), t.TempDir()
	for _, step := range []struct{ file, want string }{{"a", "a\n"}, {"b", "updated refs/heads/main\na\nb\n"}} {
		remote.Commit(map[string]string{step.file: "text"})
		var out strings.Builder
		if err := run(t.Context(), &out, remote.Dir, dir); err != nil || out.String() != step.want {
			t.Fatalf("got %q, %v; want %q", out.String(), err, step.want)
		}
	}
}
