package main

import (
	"bytes"
	"errors"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

// TestMain lets the test binary stand in for the command.
func TestMain(m *testing.M) {
	if os.Getenv("GITKEEL_TEST_MAIN") != "" {
		os.Exit(run())
	}
	os.Exit(m.Run())
}

// keelCommand returns the command, ready to run in a directory.
func keelCommand(t *testing.T, dir string, args ...string) *exec.Cmd {
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(t.Context(), self, args...)
	cmd.Dir, cmd.Env = dir, append(gittest.Env(), "GITKEEL_TEST_MAIN=1", "GORACE=atexit_sleep_ms=0")
	return cmd
}

type outcome struct {
	stdout, stderr string
	status         int
}

func outcomeOf(t *testing.T, cmd *exec.Cmd, stdin string) outcome {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &stdout, &stderr
	if err := cmd.Run(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		t.Fatal(err)
	}
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// keel runs a command that must succeed, and returns its output.
func keel(t *testing.T, dir, stdin string, args ...string) string {
	t.Helper()
	got := outcomeOf(t, keelCommand(t, dir, args...), stdin)
	if got.status != 0 {
		t.Fatalf("gitkeel %q exited with %d: %s", args, got.status, got.stderr)
	}
	return got.stdout
}

// keelFails runs a command that must fail with a message that holds some text.
func keelFails(t *testing.T, dir, stdin, saying string, args ...string) {
	t.Helper()
	if got := outcomeOf(t, keelCommand(t, dir, args...), stdin); got.status == 0 || !strings.Contains(got.stderr, saying) {
		t.Errorf("gitkeel %q exited with %d, and did not say %q: %s", args, got.status, saying, got.stderr)
	}
}

// likeGit compares a command's output and status with git's.
func likeGit(t *testing.T, git *gittest.Repo, stdin string, args ...string) {
	t.Helper()
	got, want := outcomeOf(t, keelCommand(t, git.Dir, args...), stdin), outcomeOf(t, git.Command(args...), stdin)
	if got.stdout != want.stdout || got.status != want.status {
		t.Errorf("%q:\n got %d %.300q %s\nwant %d %.300q %s", args, got.status, got.stdout, got.stderr, want.status, want.stdout, want.stderr)
	}
}

func TestMistakesSayWhatToDo(t *testing.T) {
	dir := gittest.Init(t).Dir
	keelFails(t, dir, "", `did you mean "cat-file"`, "catfile")
	keelFails(t, dir, "", "gitkeel show-ref --help", "show-ref", "--nope")
	keelFails(t, dir, "", "gitkeel odb --help", "odb", "nope")
	keelFails(t, dir, "", "gitkeel cat-file --help", "cat-file", "HEAD")
	keelFails(t, dir, "", `did you mean "fetch"`, "help", "fech")
	keelFails(t, dir, "", "use 'git status'", "status")
	keelFails(t, dir, "", "-C goes before the command", "show-ref", "-C", ".")
	keelFails(t, t.TempDir(), "", "gitkeel -C DIR odb status", "odb", "status")
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	keelFails(t, dir, "", "another port", "serve", "--listen", taken.Addr().String(), ".")
	keelFails(t, dir, "", "absent", "-C", "absent", "show-ref")
	keelFails(t, t.TempDir(), "", "not a git repository", "show-ref")
	keelFails(t, dir, "", "odb.x.cacheSize", "-c", "odb.x.cacheSize=lots", "cat-file", "-e", strings.Repeat("1", 40))
}
