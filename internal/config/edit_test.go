package config

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

func TestEditKeepsOtherBytes(t *testing.T) {
	unset := func(data []byte, key, _ string) ([]byte, error) { return Unset(data, key) }
	for _, c := range []struct {
		edit          func([]byte, string, string) ([]byte, error)
		before, after string
	}{
		{Set, "", "[a]\n\tKey = v\n"},
		{Set, "# c\n[A]\n  key=1\n  x=2 ;c\n  KEY=3\\\n4\n\n[b]", "# c\n[A]\n  x=2 ;c\n  Key = v\n\n[b]"},
		{Add, "[a] # c\r\n[b]\r\n", "[a] # c\r\n\tKey = v\r\n[b]\r\n"},
		{Add, "[a]\nkey=1\n\n# c\n[b]", "[a]\nkey=1\n\tKey = v\n\n# c\n[b]"},
		{Add, "[b]x=1\\", "[b]x=1\\\n\n[a]\n\tKey = v\n"},
		{unset, "[a] key=1\n\tkey\nx=1", "[a]\nx=1"},
	} {
		if got, err := c.edit([]byte(c.before), "a.Key", "v"); err != nil || string(got) != c.after {
			t.Errorf("%q became %q, %v, want %q", c.before, got, err, c.after)
		}
	}
}

func TestGitReadsAnyText(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	random := func(more string) (text string) {
		for range rng.IntN(5) {
			text += pick(rng, "a", "B", " ", "\t", "\r", "\b", "\v", `"`, `\`, "#", ";", "]", "[x]", ".", "=", "\xff", more)
		}
		return text
	}
	var data []byte
	var want []string
	for range 300 {
		key, value := "s."+random("n")+".k", random("\n")
		var err error
		if data, err = Add(data, key, value); err != nil {
			t.Fatal(err)
		}
		want = append(want, key+"\n"+value)
	}
	out, err := gitListing(gittest.At(t, t.TempDir()), string(data))
	got := strings.Split(strings.TrimSuffix(out, "\x00"), "\x00")
	slices.Sort(got)
	slices.Sort(want)
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("git read %q, %v, want %q", got, err, want)
	}
	_, err = Set(nil, "a.b", "\x00")
	errtest.Says(t, err, "NUL")
}

// checkEdits requires each edit to change key as asked and nothing else. It
// reports false, and checks nothing, unless the file, key and value are valid.
func checkEdits(t *testing.T, data, key, value string) bool {
	before, err := Parse("f", []byte(data))
	if err != nil || checkKey(key) != nil || strings.Contains(data+value, "\x00") {
		return false
	}
	others := func(c *Config) string {
		return listing(&Config{Entries: slices.DeleteFunc(slices.Clone(c.Entries), func(e Entry) bool { return e.Key == canonical(key) })})
	}
	check := func(edited []byte, err error, want ...string) {
		after, parseErr := Parse("f", edited)
		if err != nil || parseErr != nil || !slices.Equal(after.All(key), want) || others(after) != others(before) {
			t.Fatalf("for %s = %q, %q became %q: %v, %v", key, want, data, edited, err, parseErr)
		}
	}
	edited, err := Set([]byte(data), key, value)
	check(edited, err, value)
	edited, err = Add([]byte(data), key, value)
	check(edited, err, append(before.All(key), value)...)
	edited, err = Unset([]byte(data), key)
	check(edited, err)
	return true
}

func TestEditRandomFiles(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 6))
	checked := 0
	for range 5000 {
		if checkEdits(t, randomFile(rng), pick(rng, "a.k", "A.b.K", "a.B.k", "a..k", "b.new", ".x.k"), pick(rng, "", "v", `\`)) {
			checked++
		}
	}
	if checked < 2500 {
		t.Errorf("only %d of the edits were valid", checked)
	}
}

func FuzzParseAndEdit(f *testing.F) {
	f.Add("[a \"b\"]\n\tk = \"v\" \\\n w # c\n[c.d] e", "a.b.k", " x\n")
	f.Add(byteOrderMark+"[a]\r\nk=\\", "z.k", "")
	f.Fuzz(func(t *testing.T, data, key, value string) { checkEdits(t, data, key, value) })
}
