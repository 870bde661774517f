// Package gitcmd runs stock git with the suite's settings and none of the user's.
// The suite uses it to prepare inputs, to time git, and to check outputs.
package gitcmd

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
)

// Env returns the environment for git. Its settings make git sync what gitkeel
// syncs, by git's fastest method, and turn on what a tuned server would.
func Env() []string {
	settings := [][2]string{
		{"core.fsync", "all"},
		{"core.fsyncMethod", "batch"},
		{"pack.threads", strconv.Itoa(runtime.GOMAXPROCS(0))},
		{"pack.writeReverseIndex", "true"},
		{"pack.writeBitmapLookupTable", "true"},
		{"uploadpack.allowFilter", "true"},
		{"http.receivePack", "true"},
		{"receive.autoGC", "false"},
		{"gc.auto", "0"},
		{"user.name", "bench"},
		{"user.email", "bench@example.com"},
	}
	env := []string{
		"PATH=" + os.Getenv("PATH"), "LC_ALL=C", "GIT_LITERAL_PATHSPECS=1", "GIT_NO_REPLACE_OBJECTS=1",
		"GIT_CONFIG_NOSYSTEM=1", "GIT_CONFIG_GLOBAL=" + os.DevNull, "GIT_TERMINAL_PROMPT=0",
		"GIT_CONFIG_COUNT=" + strconv.Itoa(len(settings)),
	}
	for i, s := range settings {
		env = append(env, fmt.Sprintf("GIT_CONFIG_KEY_%d=%s", i, s[0]), fmt.Sprintf("GIT_CONFIG_VALUE_%d=%s", i, s[1]))
	}
	return env
}

// Pipe runs git in dir. A nil in or out is the null device.
func Pipe(ctx context.Context, dir string, in io.Reader, out io.Writer, args ...string) error {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, "git", args...)
	cmd.Dir, cmd.Env = dir, Env()
	cmd.Stdin, cmd.Stdout, cmd.Stderr = in, out, &stderr
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("git %s: %w: %s", strings.Join(args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return nil
}

// Run runs git in dir and drops its output.
func Run(ctx context.Context, dir string, args ...string) error {
	return Pipe(ctx, dir, nil, nil, args...)
}

// Output runs git in dir and returns its output without the last newline.
func Output(ctx context.Context, dir string, args ...string) (string, error) {
	var out strings.Builder
	err := Pipe(ctx, dir, nil, &out, args...)
	return strings.TrimSuffix(out.String(), "\n"), err
}

// Init makes an empty bare repository whose HEAD is master.
func Init(ctx context.Context, dir, format string) error {
	return Run(ctx, "", "init", "-q", "--bare", "--template=", "-b", "master", "--object-format="+format, dir)
}
