package gittest

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

// RandomStart is the date of the first commit of [Random], in Unix seconds.
// The others follow 100 seconds apart.
const RandomStart = 1_700_000_000

// Random returns a bare repository with a tangled history in one pack, and its
// commits, parents first. It has several roots, octopus merges, files that move
// and return, trees at several depths, tags of every type, and some unreachable
// commits. If skewed, a third of the commits have a random date.
func Random(t testing.TB, seed uint64, commits int, skewed bool, flags ...string) (*Repo, []string) {
	t.Helper()
	rng := rand.New(rand.NewPCG(seed, 0))
	var b bytes.Buffer
	for i := range commits {
		date := RandomStart + 100*i
		if skewed && rng.IntN(3) == 0 {
			date = RandomStart + rng.IntN(100*commits)
		}
		fmt.Fprintf(&b, "reset refs/heads/main\ncommit refs/heads/main\nmark :%d\ncommitter T <t@example.test> %d +0000\ndata <<.\n%d\n.\n", i+1, date, i)
		verb, parents := "from", min(i, []int{1, 1, 1, 1, 1, 2, 2, 3}[rng.IntN(8)])
		if i == 3 {
			parents = 0
		}
		for _, back := range rng.Perm(min(i, 5))[:parents] {
			fmt.Fprintf(&b, "%s :%d\n", verb, i-back)
			verb = "merge"
		}
		randomChanges(&b, rng)
		if rng.IntN(8) == 0 {
			fmt.Fprintf(&b, "tag v%d\nfrom :%d\ntagger T <t@example.test> %d +0000\ndata 0\n", i, i+1, date)
		} else if rng.IntN(12) == 0 {
			fmt.Fprintf(&b, "reset refs/heads/b%d\nfrom :%d\n", i, i+1)
		}
	}
	fmt.Fprintf(&b, "commit refs/heads/octopus\ncommitter T <t@example.test> %d +0000\ndata 0\nfrom :%d\n", RandomStart+100*commits, commits)
	for i := 1; i < commits; i += 17 {
		fmt.Fprintf(&b, "merge :%d\n", i)
	}
	for i := range commits {
		fmt.Fprintf(&b, "get-mark :%d\n", i+1)
	}
	r := Init(t, append(flags, "--bare")...)
	ids := strings.Fields(string(r.Pipe(b.Bytes(), "-c", "fastimport.unpackLimit=0", "fast-import", "--quiet")))
	r.Git("tag", "-m", "blob", "blob", r.Literally("blob", "only a tag names this"))
	r.Git("tag", "-m", "tree", "tree", ids[commits/2]+"^{tree}")
	r.Git("tag", "-m", "inner", "nested", ids[commits/3])
	r.Git("tag", "-f", "-m", "outer", "nested", "nested")
	r.Git("repack", "-qadk")
	return r, ids
}

func randomChanges(b *bytes.Buffer, rng *rand.Rand) {
	dir := func() (path string) {
		for range rng.IntN(4) {
			path += string(rune('a'+rng.IntN(3))) + "/"
		}
		return path
	}
	for range 1 + rng.IntN(4) {
		at := dir()
		name := fmt.Sprintf("%sf%d.%s", at, rng.IntN(3), []string{"go", "txt"}[rng.IntN(2)])
		version := rng.IntN(150)
		content := strings.Repeat(fmt.Sprintln("line", version%5), version) + fmt.Sprint(version)
		fmt.Fprintf(b, "M 100644 inline %s\ndata %d\n%s\n", name, len(content), content)
		switch other := dir(); {
		case at != "" && other != "" && rng.IntN(6) == 0:
			fmt.Fprintf(b, "C %s %scopy\n", strings.TrimSuffix(at, "/"), other)
		case other != "" && rng.IntN(12) == 0:
			fmt.Fprintf(b, "D %s\n", strings.TrimSuffix(other, "/"))
		}
	}
}
