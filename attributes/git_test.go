package attributes

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

func pick(rng *rand.Rand, choices ...string) string { return choices[rng.IntN(len(choices))] }

func randomPattern(rng *rand.Rand) (pattern string) {
	for range 1 + rng.IntN(5) {
		if rng.IntN(5) > 0 {
			pattern += pick(rng, "a", "a", "b", "B", ".c", "*", "*", "**", "?", "/", "/", "/", "**/", "/**")
		} else {
			pattern += pick(rng, "[ab]", "[!a]", "[^B]", "[A-C]", "[]a]", "[a-]", "[a/]", `[\]-b]`, "[[:upper:]]", "[[:punct:]b]", "[[:x:]]", "[[:a]",
				"[", "]", `\`, `\a`, `\*`, `\/`, "***", "!", "#", `"`, "é")
		}
	}
	return pattern
}

func randomFile(rng *rand.Rand, pattern func() string) string {
	text := pick(rng, "", "", byteOrderMark)
	for range rng.IntN(12) {
		text += pick(rng, "", "", " \t")
		switch rng.IntN(10) {
		case 0, 1:
			text += pick(rng, "[attr]m", "[attr]n", "[attr]binary", `"[attr] m"`, "[attr]", "[attr]-m")
		case 2:
			text += pick(rng, strconv.Quote(pattern()), `"a b"`, `"\303\251"`, `"\141"x`, `"\x61"`, `"a\000b"`, `"a`, `""`)
		case 3:
			text += "*"
		default:
			text += pattern()
		}
		for range rng.IntN(4) {
			text += pick(rng, " ", " ", "\t", " \r") + pick(rng, "", "", "", "-", "!") +
				pick(rng, "odb", "odb", "m", "m", "n", "binary", "text", "x", "y.1", "Z") + pick(rng, "", "", "", "=1", "=a=b", "=")
		}
		if rng.IntN(15) == 0 {
			text += pick(rng, " =", " # c", " --x", " é", "\x00 x")
		}
		text += pick(rng, "\n", "\r\n")
	}
	return strings.TrimSuffix(text, pick(rng, "", "\n"))
}

func randomPaths(rng *rand.Rand, n int) []string {
	paths := make([]string, n)
	for i := range paths {
		for range rng.IntN(4) {
			paths[i] += pick(rng, "a/", "a/", "b/", "ab/", "B/")
		}
		paths[i] += pick(rng, "a", "a", "b", "A", "B", "aa", "ab", "a.c", "B.C", "a b", "é", "*", "]", "-", "!a", "a/")
	}
	return paths
}

// patterns leaves out "**" in the middle of a name if this git does not give it
// the meaning that spellings describes.
func patterns(r *gittest.Repo, rng *rand.Rand) func() string {
	r.Write(fileName, "/a**/b x")
	loose := r.Git("check-attr", "-a", "ab") != ""
	return func() string {
		for {
			if p := randomPattern(rng); loose || spellings(p)[0] == p {
				return p
			}
		}
	}
}

// compare requires m to give the output of "git check-attr -a".
func compare(t *testing.T, r *gittest.Repo, m *Matcher, paths []string, flags ...string) {
	t.Helper()
	var got []string
	for _, path := range paths {
		attrs, err := m.All(path)
		if err != nil {
			t.Fatal(err)
		}
		for _, a := range attrs {
			got = append(got, path+"|"+a.Name+"|"+a.Info()+"|")
			if one, err := m.Get(path, a.Name); err != nil || one != a {
				t.Fatalf("%s: Get = %v, %v, but All has %v", path, one, err, a)
			}
		}
	}
	out := r.Pipe([]byte(strings.Join(paths, "\x00")), append(flags, "check-attr", "-a", "-z", "--stdin")...)
	want := strings.ReplaceAll(string(out), "\x00", "|")
	for _, line := range got {
		var ok bool
		if want, ok = strings.CutPrefix(want, line); !ok {
			t.Fatalf("got %q where git has %.60q", line, want)
		}
	}
	if want != "" {
		t.Fatalf("git also has %.60q", want)
	}
}

func TestFilesAgreeWithGit(t *testing.T) {
	gittest.Heavy(t)
	r := gittest.Init(t)
	rng := rand.New(rand.NewPCG(1, 2))
	pattern := patterns(r, rng)
	files := map[string]string{}
	defer func() {
		if t.Failed() {
			t.Logf("files: %q", files)
		}
	}()
	for range 120 {
		for _, name := range []string{"global", ".git/info/attributes", fileName, "a/" + fileName, "a/b/" + fileName, "ab/" + fileName} {
			files[name] = randomFile(rng, pattern)
			r.Write(name, files[name])
		}
		m := NewMatcher(os.DirFS(r.Dir), &Options{
			Info:   Parse("info", []byte(files[".git/info/attributes"])),
			Global: Parse("global", []byte(files["global"])),
		})
		compare(t, r, m, randomPaths(rng, 60), "-c", "core.attributesFile=global", "-c", "core.ignoreCase=false")
	}
}

func TestPatternsAgreeWithGit(t *testing.T) {
	r := gittest.Init(t)
	rng := rand.New(rand.NewPCG(3, 4))
	pattern := patterns(r, rng)
	for round := range 8 {
		var text strings.Builder
		for range 600 {
			p := pattern()
			fmt.Fprintf(&text, "%s %x=%s\n", p, p, p)
		}
		r.Write(fileName, text.String())
		fold := round%2 == 1
		m := NewMatcher(os.DirFS(r.Dir), &Options{IgnoreCase: fold})
		compare(t, r, m, randomPaths(rng, 80), "-c", fmt.Sprint("core.ignoreCase=", fold))
	}
}

func TestOddFilesAgreeWithGit(t *testing.T) {
	r := gittest.Init(t)
	padded := func(line string, n int) string { return line + strings.Repeat(" ", n-len(line)) }
	r.Write(fileName, padded("* fits", maxLine-1)+"\n"+padded("* crlf", maxLine-1)+"\r\n"+padded("* long", maxLine)+"\n* last")
	r.Write("utf16/"+fileName, "\xff\xfe*\x00 \x00x\x00\n\x00")
	r.Write("dir/"+fileName+"/x", "")
	r.Write("link/target", "* followed")
	if err := os.Symlink("target", r.Path("link/"+fileName)); err != nil {
		t.Skip(err)
	}
	var warnings []string
	m := NewMatcher(os.DirFS(r.Dir), &Options{Warn: func(w Warning) { warnings = append(warnings, w.String()) }})
	compare(t, r, m, []string{"f", "utf16/f", "dir/f", "link/f", "link/target/f"})
	if len(warnings) != 3 || !strings.HasPrefix(warnings[2], "link/.gitattributes: ignored: the file is a symbolic link") {
		t.Errorf("warnings: %q", warnings)
	}
}
