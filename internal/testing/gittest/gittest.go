// Package gittest runs stock git for tests: to build fixtures, and as the
// judge of what gitkeel reads and writes.
//
// A [Repo] is a directory to run git in, with a fixed environment ([Env]) that
// gives the same ids on every run. Its methods end the test if git fails, except
// [Repo.Try]. [History] and [Random] make ready histories. [Need] skips a test
// that lacks a program, [StartDaemon] runs a server, and [Capped] bounds a test's
// memory and processor time.
package gittest

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// Env returns an environment in which git reads no configuration of the
// user's, asks no questions, leaves no process behind, and makes the same
// commits and packs every time.
func Env() []string {
	env := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "GIT_") })
	return append(env,
		"GIT_CONFIG_GLOBAL="+os.DevNull, "GIT_CONFIG_NOSYSTEM=1", "GIT_ATTR_NOSYSTEM=1",
		"GIT_CONFIG_PARAMETERS='pack.threads=1' 'gc.autoDetach=false' 'maintenance.autoDetach=false'",
		"GIT_TERMINAL_PROMPT=0", "GIT_TEST_FSYNC=0", "LC_ALL=C", "no_proxy=127.0.0.1,localhost",
		"GIT_AUTHOR_NAME=Test", "GIT_AUTHOR_EMAIL=test@example.test", "GIT_AUTHOR_DATE=1710000000 +0000",
		"GIT_COMMITTER_NAME=Test", "GIT_COMMITTER_EMAIL=test@example.test", "GIT_COMMITTER_DATE=1710000000 +0000")
}

// Need returns the path of a program. Without it the test is skipped, or
// fails if the variable CI is set.
func Need(t testing.TB, program string) string {
	t.Helper()
	path, err := exec.LookPath(program)
	if err != nil {
		Lacking(t, program)
	}
	return path
}

// Lacking skips the test for want of something, or fails it if the variable
// CI is set.
func Lacking(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is not installed", what)
	}
	t.Skipf("%s is not installed", what)
}

// Repo is a directory to run git in.
type Repo struct {
	Dir string
	t   testing.TB
}

// At returns the Repo in dir.
func At(t testing.TB, dir string) *Repo { return &Repo{Dir: dir, t: t} }

// Init runs "git init -b main" with more flags in a temporary directory.
func Init(t testing.TB, flags ...string) *Repo {
	t.Helper()
	r := At(t, t.TempDir())
	r.Git(append([]string{"init", "-q", "--template=", "-b", "main"}, flags...)...)
	return r
}

// Clone runs "git clone" of source with more flags into a temporary directory.
func Clone(t testing.TB, source string, flags ...string) *Repo {
	t.Helper()
	r := At(t, t.TempDir())
	r.Git(slices.Concat([]string{"clone", "-q", "--template="}, flags, []string{source, "."})...)
	return r
}

// Bare returns a bare copy with all its objects in one pack.
func (r *Repo) Bare() *Repo {
	r.t.Helper()
	return Clone(r.t, r.Dir, "--bare", "--no-local")
}

// Path returns a path below the directory.
func (r *Repo) Path(name string) string { return filepath.Join(r.Dir, filepath.FromSlash(name)) }

// Command returns a git command that has not been started.
func (r *Repo) Command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(r.t.Context(), "git", args...)
	cmd.Dir, cmd.Env = r.Dir, Env()
	return cmd
}

// Try runs git and returns its standard output. The error holds its standard error.
func (r *Repo) Try(stdin []byte, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := r.Command(args...)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(stdin), &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("git %s: %w\n%s", strings.Join(args, " "), err, &stderr)
	}
	return out, err
}

// Pipe is [Repo.Try], but an error ends the test.
func (r *Repo) Pipe(stdin []byte, args ...string) []byte {
	r.t.Helper()
	out, err := r.Try(stdin, args...)
	if err != nil {
		r.t.Fatal(err)
	}
	return out
}

// Git runs git and returns its output without the final newline.
func (r *Repo) Git(args ...string) string {
	r.t.Helper()
	return strings.TrimSuffix(string(r.Pipe(nil, args...)), "\n")
}

// Write creates a file below the directory, and its parents.
func (r *Repo) Write(name, content string) {
	r.t.Helper()
	if err := os.MkdirAll(filepath.Dir(r.Path(name)), 0o777); err != nil {
		r.t.Fatal(err)
	}
	// Keep other goroutines from forking meanwhile. Their child would hold the
	// file open for writing, and a script in that state cannot be run.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	if err := os.WriteFile(r.Path(name), []byte(content), 0o666); err != nil {
		r.t.Fatal(err)
	}
}

// Commit writes the files, commits the whole work tree and returns the id.
func (r *Repo) Commit(files map[string]string) string {
	r.t.Helper()
	for name, content := range files {
		r.Write(name, content)
	}
	r.Git("add", "-A")
	r.Git("commit", "-q", "--allow-empty", "-m", "change")
	return r.Git("rev-parse", "HEAD")
}

// Literally stores any content as an object of the type and returns its id.
func (r *Repo) Literally(typ, content string) string {
	r.t.Helper()
	return strings.TrimSpace(string(r.Pipe([]byte(content), "hash-object", "-w", "--literally", "-t", typ, "--stdin")))
}

// Objects returns the sorted ids of every object that git can read.
func (r *Repo) Objects() []string {
	r.t.Helper()
	return strings.Fields(r.Git("cat-file", "--batch-all-objects", "--batch-check=%(objectname)"))
}

// Refs lists the branches and tags.
func (r *Repo) Refs() string {
	r.t.Helper()
	return r.Git("for-each-ref", "refs/heads", "refs/tags")
}

// Fsck ends the test unless git finds the repository whole.
func (r *Repo) Fsck() {
	r.t.Helper()
	r.Git("fsck", "--full", "--no-dangling")
}

// Noise returns incompressible bytes that depend only on the seed.
func Noise(seed byte, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}
