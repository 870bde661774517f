package config

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

// listing is what "git config -z --list" prints.
func listing(c *Config) string {
	var b strings.Builder
	for _, e := range c.Entries {
		b.WriteString(e.Key)
		if !e.NoValue {
			b.WriteString("\n" + e.Value)
		}
		b.WriteByte(0)
	}
	return b.String()
}

func gitListing(r *gittest.Repo, data string) (string, error) {
	r.Write("config", data)
	out, err := r.Try(nil, "config", "-z", "--list", "--file", "config")
	return string(out), err
}

func pick(rng *rand.Rand, choices ...string) string { return choices[rng.IntN(len(choices))] }

func randomFile(rng *rand.Rand) string {
	text := pick(rng, "", "", byteOrderMark)
	for range rng.IntN(7) {
		text += pick(rng, "", "", "", " ", "\t", "\r")
		switch rng.IntN(8) {
		case 0, 1, 2:
			text += pick(rng, "[a]", "[A]", "[a.B]", `[a "B"]`, "[a \t\"b.c\"]", `[a ""]`, `[a.b "\"\\\t]"]`, `[ "x"]`, "[-1]", "[a][b]")
			text += pick(rng, "", "", " ", " # c", ";", " k = v", "K")
		case 3:
			text += pick(rng, "", "# c \\", "; [x")
		default:
			text += pick(rng, "k", "K", "k-2") + pick(rng, "=", " = ", "\t=")
			for range rng.IntN(5) {
				text += pick(rng, "v", "é", " ", "\t", "\r", `" q;# "`, `""`, `\n`, `\t`, `\b`, `\\`, `\"`, "\\\n", "\\\r\n", "\"\\\n\"", "#", ";", "=", "\v")
			}
			text += pick(rng, "", "", "", "", `\`)
		}
		text += pick(rng, "\n", "\n", "\r\n")
	}
	if rng.IntN(2) == 0 {
		text = strings.TrimRight(text, "\r\n")
	}
	if at := rng.IntN(len(text) + 1); rng.IntN(3) == 0 {
		text = text[:at] + pick(rng, `"`, `\`, "[", "]", " ", "\n", "\r", "_", ".", "1", "#", "\x00", "\xef") + text[at:]
	}
	return text
}

func TestParseAgreesWithGit(t *testing.T) {
	gittest.Heavy(t)
	r := gittest.At(t, t.TempDir())
	// Older gits, against their manual, turn each blank inside a value into a space.
	level := strings.NewReplacer()
	if out, _ := gitListing(r, "[a]b=c\td"); !strings.Contains(out, "\t") {
		level = strings.NewReplacer("\t", " ", "\r", " ")
	}
	rng := rand.New(rand.NewPCG(1, 2))
	for range 400 {
		text := randomFile(rng)
		want, gitErr := gitListing(r, text)
		c, err := Parse("config", []byte(text))
		if (err == nil) != (gitErr == nil) {
			t.Fatalf("%q: got %v, but git %v", text, err, gitErr)
		}
		if err == nil && level.Replace(listing(c)) != level.Replace(want) {
			t.Fatalf("%q:\n got %q\nwant %q", text, listing(c), want)
		}
	}
}

func TestErrorsNameLineAndCause(t *testing.T) {
	for text, want := range map[string]string{
		"\xff\xfe[\x00":             "f: the file is in UTF-16",
		"[a]\r\np = C:\\Users\r\n":  `f:2: bad config line: unknown escape \U`,
		"[a]\nk = 1\\\n\"2\n[b]\n":  "f:3: bad config line: the value's quote",
		"\n[a b]\n":                 `f:2: bad config line: want [section]`,
		"[a]\nmy_key = 1":           `f:2: bad config line: want "=" after "my", found "_"`,
		"[a]\n\u00a0token=secret\n": `f:2: bad config line: want a section or a name, found "\u00a0token"`,
	} {
		if _, err := Parse("f", []byte(text)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: %v, want %s", text, err, want)
		}
	}
}

func TestValuesAgreeWithGit(t *testing.T) {
	r := gittest.At(t, t.TempDir())
	for _, value := range []string{
		"", "=", "=True", "=YES", "=on", "=Off", "=no", "=maybe", "=0", "=-2", "=+3", "=010", "=08", "=0x1B", "=0x", "=1_0", "=0o7",
		"=1k", "=2M", "=0g", "=1kb", "=1 k", "=k", "=1.5m", `=" 4"`, `="4 "`, "=9999999999g", "=9223372036854775808",
	} {
		r.Write("config", "[a]b"+value)
		c, err := Parse("config", []byte("[a]b"+value))
		if err != nil {
			t.Fatal(err)
		}
		check := func(kind, got string, err error) {
			want, gitErr := r.Try(nil, "config", "--file", "config", "--type="+kind, "a.b")
			if (err == nil) != (gitErr == nil) || err == nil && got != string(want) {
				t.Errorf("%s b%s: got %q, %v, but git %q, %v", kind, value, got, err, want, gitErr)
			}
		}
		b, err := c.Bool("A.B", false)
		check("bool", fmt.Sprintln(b), err)
		n, err := c.Int("a.b", 0)
		check("int", fmt.Sprintln(n), err)
	}
}

func TestLookup(t *testing.T) {
	file, err := Parse("f", []byte("[odb \"Z.z\"]\nurl=1\n[odb]\nx\n[ODB.A]\nurl=a\tb\n[odb \"Z.z\"]\nURL=2"))
	override, overrideErr := ParseOverride("Odb.Z.z.Url=3=4")
	if err != nil || overrideErr != nil {
		t.Fatal(err, overrideErr)
	}
	c := Merge(file, nil, &Config{Entries: []Entry{override}})
	if got := c.All("ODB.Z.z.uRL"); !slices.Equal(got, []string{"1", "2", "3=4"}) {
		t.Errorf("All = %q", got)
	}
	if got, _ := c.Get("odb.a.url"); got != "a\tb" {
		t.Errorf("Get = %q", got)
	}
	if _, ok := c.Get("odb.z.z.url"); ok {
		t.Error("a subsection matched in another case")
	}
	if got := c.Subsections("Odb"); !slices.Equal(got, []string{"Z.z", "a"}) {
		t.Errorf("Subsections = %q", got)
	}
	if _, err := c.Int("odb.a.url", 0); err == nil || !strings.HasPrefix(err.Error(), "f:6: odb.a.url: ") {
		t.Errorf("Int: %v", err)
	}
	for _, bad := range []string{"", "a", "a.", ".b", "a.1", "a_a.b", "a.b c", "a.\n.b"} {
		_, err := ParseOverride(bad + "=1")
		errtest.Says(t, err, "invalid config key")
	}
}
