//go:build unix

package helper

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/odbtest"
	"github.com/gitkeel/gitkeel/internal/testing/blobtest"
	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/loose"
	"github.com/gitkeel/gitkeel/object"
)

// The arms of a script that keeps blobs in its folder.
const (
	getArm  = "get_raw_obj) cat blob-$2;;\n"
	putArm  = `put_raw_obj) cat >tmp$$ && mv tmp$$ blob-$2 && echo "$2 $3 $4" >>list;;` + "\n"
	haveArm = "have) touch list; cat list;;\n"
)

func TestScriptConformance(t *testing.T) {
	gittest.Heavy(t)
	t.Parallel()
	odbtest.Run(t, func(t testing.TB) external.Backend {
		return newScript(t.(*testing.T), Config{}, "get_raw_obj put_raw_obj have", getArm+putArm+haveArm)
	}, &odbtest.Options{NoDelete: true, BlobsOnly: true})
}

// Git is the helper here, and no way of getting tells the type in advance.
func TestEveryTypeByEveryGet(t *testing.T) {
	for _, format := range []object.Format{object.SHA1, object.SHA256} {
		source := gittest.Init(t, "--object-format="+format.String())
		source.Commit(map[string]string{"a": "content", "empty": ""})
		source.Git("tag", "-m", "message", "v1")
		file := fmt.Sprintf("%s/$(echo $2 | sed 's,..,&/,')", source.Path(".git/objects"))
		for verb, arm := range map[string]string{
			verbGetRaw:    fmt.Sprintf(`export GIT_DIR=%s; git cat-file $(git cat-file -t $2) $2`, source.Path(".git")),
			verbGetGit:    "cat " + file,
			verbGetDirect: `d=$GIT_DIR/$(echo $2 | cut -c-2); mkdir -p $d; cp ` + file + " $d; echo chatter",
		} {
			dir := t.TempDir()
			f := newScript(t, Config{Format: format, GitDir: dir, Local: loose.Open(t.Context(), dir, format).Read}, verb, verb+") "+arm+";;")
			for _, hex := range source.Objects() {
				id, _ := object.ParseID(hex)
				r, err := f.Get(t.Context(), id)
				blobtest.Check(t, err)
				_, err = new(bytes.Buffer).ReadFrom(object.Verify(r.Info, r))
				blobtest.Check(t, errors.Join(err, r.Close()))
			}
		}
	}
}

func TestScriptMissOrFailure(t *testing.T) {
	listed := "have) echo " + helloID.String() + " 6 blob;;"
	unlisted := "have) echo " + otherID.String() + " 5 blob;;"
	for _, c := range []struct{ verb, get, have, cause string }{
		{verbGetRaw, "exit 1", "", ""},
		{verbGetRaw, "exit 0", "", ""},
		{verbGetGit, "exit 0", "", ""},
		{verbGetRaw, "echo no such file >&2; exit 1", unlisted, ""},
		{verbGetRaw, "echo '<html>404'", unlisted, ""},
		{verbGetRaw, "echo no route >&2; exit 7", "", `exit status 7; it said "no route"`},
		{verbGetRaw, "exit 1", listed, "exit status 1"},
		{verbGetRaw, "kill -9 $$", unlisted, "killed"},
		{verbGetRaw, "echo hello; exit 1", listed, "exit status 1"},
		{verbGetRaw, "echo '<html>'", "", "<html>"},
		{verbGetRaw, "echo hi", listed, "3 of 6"},
		{verbGetRaw, "yes", listed, "longer than"},
		{verbGetRaw, "yes", "", "limit"},
		{verbGetGit, "echo '<html>'", "", "corrupt"},
		{verbGetGit, "yes", "", "corrupt"},
		{verbGetRaw, "sleep 100", unlisted, "no progress"},
		{verbGetRaw, "echo hello; exec >&-; sleep 100", listed, "no progress"},
	} {
		t.Run(c.get, func(t *testing.T) {
			t.Parallel()
			cfg := Config{MaxUnsized: 2 << 20}
			if c.cause == "no progress" {
				cfg.Timeout = time.Second
			}
			f := newScript(t, cfg, c.verb, c.verb+") "+c.get+";;\n"+c.have)
			if c.cause == "" {
				f.misses(helloID)
			} else {
				_ = f.fails(c.cause)
			}
		})
	}
}

func TestUnadvertisedPutNeedsProof(t *testing.T) {
	local := external.NewMemory()
	content := gittest.Noise(1, 200_000) // More than a pipe holds.
	blobtest.Put(t, local, content)
	const unproven = "no sign of having kept the blob"
	for _, c := range []struct {
		caps, arms string
		refusal    string // Empty if the blob is kept.
	}{
		{"", putArm + haveArm, ""},
		{verbGetRaw, putArm + getArm, ""},
		{"", "", unproven},
		{verbGetDirect, "", unproven},
		{verbGetRaw, "*) echo usage;;", unproven},
		{verbPut, "put_raw_obj) exit 1;;", "exit status 1"},
	} {
		f := newScript(t, Config{Local: local.Get}, c.caps, c.arms)
		err := blobtest.TryPut(t.Context(), f, content)
		if c.refusal == "" {
			blobtest.Check(t, err)
		} else {
			errtest.Says(t, err, c.refusal)
		}
	}
}

func TestHaveIsKeptForAWhile(t *testing.T) {
	f := newScript(t, Config{}, "have put_raw_obj", putArm+haveArm)
	age := func(d time.Duration) { f.index.asked, f.index.answered = time.Now().Add(-d), time.Now().Add(-d) }
	f.has(otherID)
	age(-time.Hour) // However slow this machine is.
	for range 100 {
		f.has(otherID)
	}
	blobtest.Put(t, f, hello)
	f.write("list", otherID.String()+" 5 blob\r\n\n")
	if !f.has(helloID) || f.has(otherID) {
		t.Fatal("the kept reply was not used")
	}
	age(2 * missLifetime)
	f.has(helloID)
	f.saw("init have put_raw_obj")
	if !f.has(otherID) {
		t.Error("another's put never showed")
	}
	f.write("list", "")
	if age(2 * hitLifetime); f.has(otherID) {
		t.Error("another's delete never showed")
	}
}

func TestBadHave(t *testing.T) {
	line := helloID.String() + " 6 blob"
	for have, cause := range map[string]string{
		"echo '<html>'":             "line 1",
		"echo " + line + "s":        "bad type",
		"echo " + line + "; exit 2": "exit status 2",
		"yes " + line:               "limit of 1000",
		"cat /dev/zero":             "too long",
	} {
		for _, caps := range []string{verbHave, ""} {
			_, err := newScript(t, Config{MaxObjects: 1000}, caps, "have) "+have+";;").Stat(t.Context(), []object.ID{helloID})
			if err == nil || errors.Is(err, errors.ErrUnsupported) != (caps == "") || caps != "" && !strings.Contains(err.Error(), cause) {
				t.Errorf("%s, advertising %q: %v", have, caps, err)
			}
		}
	}
}

func TestSurroundings(t *testing.T) {
	t.Setenv("GIT_OBJECT_DIRECTORY", "elsewhere")
	t.Chdir(t.TempDir())
	const program = "a $program"
	blobtest.Check(t, os.WriteFile(program, []byte("#!/bin/sh\necho $* $GIT_DIR $GIT_NO_EXTERNAL_ODB $GIT_OBJECT_DIRECTORY $(cat) >log"), 0o777))
	f := newFixture(t, Config{Command: program, Program: true, Script: true, GitDir: "app.git"})
	f.misses(helloID)
	dir, _ := filepath.Abs("app.git")
	f.saw("init " + dir + " 1")
}
