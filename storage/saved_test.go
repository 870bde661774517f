package storage_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

func swap(from, to string) func(string) string {
	return func(s string) string { return strings.ReplaceAll(s, from, to) }
}

// savings are what editors and their users do to a file.
var savings = map[string]func(string) string{
	"unchanged":        swap("", ""),
	"byte-order mark":  func(s string) string { return "\ufeff" + s },
	"CRLF":             swap("\n", "\r\n"),
	"one CRLF":         func(s string) string { return strings.Replace(s, "\n", "\r\n", 1) },
	"CR":               swap("\n", "\r"),
	"no final newline": func(s string) string { return strings.TrimSuffix(s, "\n") },
	"blank lines":      func(s string) string { return s + "\n   \n" },
	"trailing spaces":  swap("\n", " \n"),
	"leading spaces":   func(s string) string { return " " + strings.ReplaceAll(s, "\n", "\n ") },
	"upper case":       strings.NewReplacer("odb", "ODB", "minSize", "MINSIZE", "objects", "OBJECTS", "pack-refs", "PACK-REFS").Replace,
	"Windows-1252":     swap("é", "\xe9"),
	"UTF-16": func(s string) string {
		var b []byte
		for _, unit := range utf16.Encode([]rune("\ufeff" + s)) {
			b = append(b, byte(unit), byte(unit>>8))
		}
		return string(b)
	},
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	t.Parallel()
	git, lender := gittest.Init(t), gittest.Init(t, "--bare")
	own, lent := git.Commit(map[string]string{"a": "a"}), lender.Literally("blob", "lent")
	const picture = "my café/b.psd"
	for _, c := range []struct {
		file, text string
		git        []string
		ours       func(*storage.Repository) (string, error)
		warns      bool // Whenever the answer is not that of the unchanged file.
	}{{
		".gitattributes", "[attr]big odb=media -diff\n# Pictures\n\"my café/*.psd\" big\n", []string{"check-attr", "-z", "odb", picture},
		func(r *storage.Repository) (string, error) {
			attr, err := must(r.Attributes(t.Context(), "")).Get(picture, "odb")
			return picture + "\x00odb\x00" + attr.Info() + "\x00", err
		}, true,
	}, {
		".git/config", "[core]\n\trepositoryformatversion = 0\n[odb \"café\"]\n\tminSize = 1k\n", []string{"config", "--local", "--int", "--default=0", "odb.café.minSize"},
		func(r *storage.Repository) (string, error) {
			size, err := must(r.Config(t.Context())).Int("odb.café.minSize", 0)
			return fmt.Sprintln(size), err
		}, false,
	}, {
		".git/objects/info/alternates", lender.Path("objects") + "\n", []string{"cat-file", "--batch-check=found"},
		func(r *storage.Repository) (string, error) {
			_, ownErr := r.Stat(t.Context(), oid(own))
			if _, err := r.Stat(t.Context(), oid(lent)); !errors.Is(err, object.ErrNotFound) {
				return "found\nfound\n", errors.Join(ownErr, err)
			}
			return "found\n" + lent + " missing\n", ownErr
		}, true,
	}, {
		".git/packed-refs", "# pack-refs with: peeled fully-peeled sorted \n" + own + " refs/heads/café\n" + own + " refs/tags/v1\n", []string{"show-ref"},
		func(r *storage.Repository) (list string, _ error) {
			for ref, err := range r.Refs(t.Context(), "refs/") {
				if list += fmt.Sprintln(ref.ID, ref.Name); err != nil {
					return "", err
				}
			}
			return list, nil
		}, false,
	}} {
		ask := func(text string) (answer, warnings string) {
			git.Write(c.file, text)
			opts := new(storage.Options)
			log := logTo(opts)
			repo, err := storage.Open(t.Context(), git.Dir, opts)
			if err == nil {
				defer repo.Close()
				answer, err = c.ours(repo)
			}
			want, gitErr := git.Try([]byte(own+"\n"+lent+"\n"), c.git...)
			if (err == nil) != (gitErr == nil) || err == nil && answer != string(want) {
				t.Errorf("%s saved as %q: got %q, %v, but git %q, %v", c.file, text, answer, err, want, gitErr)
			}
			return answer, log.String()
		}
		meant, _ := ask(c.text)
		for how, save := range savings {
			if answer, warnings := ask(save(c.text)); c.warns && answer != meant && warnings == "" {
				t.Errorf("%s with %s is misread in silence", c.file, how)
			}
		}
		git.Write(c.file, c.text)
	}
}

func TestMisnamedAttributesFileIsReported(t *testing.T) {
	work, backend := gittest.Init(t), newSpy()
	const rule = "*.jpg odb=media\n"
	work.Commit(map[string]string{"a/.GitAttributes": rule, "a/a.jpg": "a", "b/.gitattributes.txt": rule, "b/b.jpg": "b"})
	opts := backend.options()
	log := logTo(opts)
	check(t, pushMain(t, work, openRepo(t, gittest.Init(t, "--bare"), opts)))
	if backend.puts.Load() != 0 || strings.Count(log.String(), "the name must be exactly") != 2 {
		t.Errorf("%d puts; %s", backend.puts.Load(), log)
	}
}

// Routing skips what it has seen under the same rules. That must lose nothing
// when rules change around files and directories that do not.
func TestRoutingAgreesWithGitOverRandomHistory(t *testing.T) {
	t.Parallel()
	rng, work, backend := rand.New(rand.NewPCG(8, 8)), gittest.Init(t, "--bare"), newSpy()
	pick := func(list string) string { words := strings.Split(list, ","); return words[rng.IntN(len(words))] }
	const commits, dirs = 20, ",a/,b/,c/,a/a/,a/b/,b/a/,a/b/c/"
	var stream strings.Builder
	put := func(path, content string) {
		fmt.Fprintf(&stream, "M 644 inline %s\ndata %d\n%s\n", path, len(content), content)
	}
	for n := range commits {
		fmt.Fprintf(&stream, "commit refs/heads/main\ncommitter A <a@b> %d +0000\ndata 0\n", n)
		for i := range 8 {
			put(pick(dirs)+pick("x,y,z")+pick(".jpg,.png,.txt"), fmt.Sprint("blob ", n, i))
		}
		rules := "[attr]big odb=media\n"
		for range 2 {
			rules += pick("*.jpg,x.*,/y.png,a/*,b/**,**/b/*.txt,[xz].png,a/**/z*") + " " + pick("odb=media,odb=media,big,-odb,!odb") + "\n"
		}
		if put(pick(dirs)+".gitattributes", rules); n%5 == 4 {
			stream.WriteString("C a " + pick("b/a,c/a,d") + "\n")
		}
	}
	work.Pipe([]byte(stream.String()), "fast-import", "--quiet")
	check(t, pushMain(t, work, openRepo(t, gittest.Init(t, "--bare"), backend.options())))

	routed := map[string]bool{}
	for n := range commits {
		work.Git("read-tree", fmt.Sprint("main~", n))
		var ids, paths []string
		for line := range strings.Lines(work.Git("ls-files", "-s")) {
			if fields := strings.Fields(line); !strings.HasSuffix(fields[3], ".gitattributes") {
				ids, paths = append(ids, fields[1]), append(paths, fields[3])
			}
		}
		for i, line := range strings.Split(work.Git(append([]string{"check-attr", "--cached", "odb", "--"}, paths...)...), "\n") {
			routed[ids[i]] = routed[ids[i]] || strings.HasSuffix(line, ": media")
		}
	}
	for id, want := range routed {
		if got := len(must(backend.Stat(t.Context(), []object.ID{oid(id)}))) == 1; got != want {
			t.Errorf("blob %s: routed is %v, want %v", id, got, want)
		}
	}
	if puts := int(backend.puts.Load()); puts < 10 || puts > len(routed)-10 {
		t.Errorf("%d of %d blobs were routed, which proves little", puts, len(routed))
	}
}
