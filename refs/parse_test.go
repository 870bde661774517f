package refs

import (
	"bytes"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
)

func TestNamesAsGitJudgesThem(t *testing.T) {
	repo, random := gittest.At(t, t.TempDir()), rand.New(rand.NewPCG(1, 2))
	parts := strings.Split("a a a a a / / . . .lock @ { @{ - é \xff", " ")
	names := []string{"refs/a b", "refs/a~", "refs/a^", "refs/a:", "refs/a?", "refs/a*", "refs/a[", `refs/a\`, "refs/a\x7f", "refs/a\t", "refs/a.lock/b", "refs/a./b"}
	for range 150 {
		name := "refs/"
		for range 1 + random.IntN(4) {
			name += parts[random.IntN(len(parts))]
		}
		names = append(names, name)
	}
	for _, name := range names {
		if _, err := repo.Try(nil, "check-ref-format", name); (err == nil) != (CheckName(name) == nil) {
			t.Errorf("%q: git says %v, CheckName %v", name, err, CheckName(name))
		}
	}
}

var someID = strings.Repeat("ab", 20)

func FuzzPacked(f *testing.F) {
	f.Add([]byte(peeledAll.header()+someID+" refs/heads/a\n"+someID+" refs/tags/b\n^"+someID+"\n"), "refs/tags/b")
	f.Add([]byte(someID+" refs/z\n"+someID+" refs/a\r\n"), "refs/a")
	f.Fuzz(func(t *testing.T, data []byte, name string) {
		p, err := parsePacked("packed-refs", object.SHA1, data)
		if err != nil {
			return
		}
		ordered, last := true, ""
		for pos := 0; pos < len(p.data) && ordered; {
			var ref Ref
			ref, pos, err = p.at(pos)
			ordered, last = err == nil && ref.Name > last, ref.Name
		}
		_, _ = p.get(name)
		want := Ref{Name: name, ID: object.SHA1.ID([]byte(someID))}
		var out bytes.Buffer
		if err := p.write(&out, []Ref{want}, p.peeling); !ordered || CheckName(name) != nil {
			return
		} else if err != nil {
			t.Fatal(err)
		}
		p, err = parsePacked("packed-refs", object.SHA1, out.Bytes())
		check(t, err)
		if got, err := p.get(name); err != nil || got != want {
			t.Errorf("wrote %v, read %v, %v", want, got, err)
		}
	})
}

func FuzzLoose(f *testing.F) {
	f.Add(someID + "\n")
	f.Add("ref: refs/heads/main\n")
	f.Fuzz(func(t *testing.T, text string) {
		if ref, err := parseLoose(object.SHA1, text); err == nil {
			if again, err := parseLoose(object.SHA1, string(formatLoose(ref))); err != nil || again != ref {
				t.Errorf("%v became %v, %v", ref, again, err)
			}
		}
	})
}

func FuzzLogEntry(f *testing.F) {
	f.Add(someID + " " + someID + " A B <a@b> 1710000000 -0130\tpush: a > b\n")
	f.Fuzz(func(t *testing.T, line string) {
		if e, ok := parseLogEntry(object.SHA1, line); ok {
			again, _ := parseLogEntry(object.SHA1, string(formatLogEntry(object.SHA1, e)))
			if again.Old != e.Old || again.New != e.New || again.Message != e.Message {
				t.Errorf("%v became %v", e, again)
			}
		}
	})
}
