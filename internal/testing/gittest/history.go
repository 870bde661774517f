package gittest

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

// History returns a work tree, made with more flags for "git init", that has
// a little of everything: 40 commits a day apart on main, with merges; the
// branch side at the 20th; annotated tags v1, v5, v9 and so on; a symbolic
// link; a submodule; and files that make good deltas.
func History(t testing.TB, flags ...string) *Repo {
	t.Helper()
	r := Init(t, flags...)
	submodule := strings.Repeat("1", len(r.Git("hash-object", "--stdin")))
	rng := rand.New(rand.NewPCG(1, 2))
	paths := []string{"a.txt", "src/b.go", "src/deep/é c.md", "doc/guide.txt"}
	lines := make([]string, 300)
	for i := range lines {
		lines[i] = fmt.Sprintf("line %d of a file\n", i)
	}
	var script bytes.Buffer
	for n := 1; n <= 40; n++ {
		lines[rng.IntN(len(lines))] = fmt.Sprintf("edit %d\n", n)
		body := strings.Join(lines, "")
		who := fmt.Sprintf("Test <test@example.test> %d +0000", 1700000000+n*86400)
		fmt.Fprintf(&script, "commit refs/heads/main\nmark :%d\ncommitter %s\ndata <<.\ncommit %[1]d\n.\n", n, who)
		if n%10 == 0 {
			fmt.Fprintf(&script, "merge :%d\n", n-5)
		}
		fmt.Fprintf(&script, "M 100644 inline %s\ndata %d\n%s\n", paths[n%len(paths)], len(body), body)
		if n == 1 {
			fmt.Fprintf(&script, "M 120000 inline link\ndata 5\na.txt\nM 160000 %s sub\n", submodule)
		}
		if n%4 == 1 {
			fmt.Fprintf(&script, "tag v%d\nfrom :%[1]d\ntagger %s\ndata 4\ntag\n", n, who)
		}
	}
	script.WriteString("reset refs/heads/side\nfrom :20\n")
	r.Pipe(script.Bytes(), "fast-import", "--quiet")
	r.Git("reset", "-q", "--hard")
	return r
}
