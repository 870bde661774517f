package helper

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// exitGrace is how long we wait to learn the exit status of a helper that has
// closed its input or output in the middle of a request.
const exitGrace = 3 * time.Second

// A child is a running helper with all that it starts. Reads and writes go to
// its standard streams, and kill it if they stall.
type child struct {
	stdin, stdout *os.File
	stderr        *stderr
	group         group
	timeout       time.Duration
	watchdog      *time.Timer
	killed        atomic.Pointer[error] // Why we killed it.
	hungUp        bool                  // A stream ended.
	exited        chan struct{}
	state         *os.ProcessState // Set before exited closes.
}

// An exitError says that a helper ended by itself when it should not have, or
// with a failure.
type exitError struct {
	state  *os.ProcessState
	silent bool // It wrote nothing to its standard error.
}

func (e *exitError) Error() string { return "the helper ended with " + e.state.String() }

func command(cfg *Config, args []string) (*exec.Cmd, error) {
	fragment := strings.TrimSpace(cfg.Command)
	var cmd *exec.Cmd
	switch {
	case fragment == "":
		return nil, errors.New("the helper's command is empty")
	case cfg.Program:
		program, err := filepath.Abs(cfg.Command)
		if err != nil {
			return nil, err
		}
		cmd = exec.Command(program, args...)
	case len(args) == 0:
		cmd = exec.Command("sh", "-c", fragment)
	default:
		cmd = exec.Command("sh", append([]string{"-c", fragment + ` "$@"`, "sh"}, args...)...)
	}
	cmd.Dir = cfg.Dir
	// These would send what the helper writes to some other object store.
	misleading := []string{"GIT_OBJECT_DIRECTORY", "GIT_QUARANTINE_PATH", "GIT_COMMON_DIR"}
	cmd.Env = slices.DeleteFunc(cmd.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return slices.Contains(misleading, name)
	})
	// A helper that calls back into the repository must not start itself.
	cmd.Env = append(cmd.Env, "GIT_NO_EXTERNAL_ODB=1")
	if cfg.GitDir != "" {
		dir, err := filepath.Abs(cfg.GitDir)
		if err != nil {
			return nil, err
		}
		cmd.Env = append(cmd.Env, "GIT_DIR="+dir)
	}
	return cmd, nil
}

// spawn starts a helper. Unless listen is set, its standard output joins its standard
// error. With quiet, what it writes there is logged only for debugging.
// The caller ends it with stop.
func spawn(cfg *Config, args []string, listen, quiet bool) (*child, error) {
	cmd, err := command(cfg, args)
	if err != nil {
		return nil, err
	}
	// The pipes are our own, because those of package exec close when the
	// helper exits, read or not.
	var ours, theirs [3]*os.File
	defer closeAll(theirs[:])
	theirs[0], ours[0], err = os.Pipe()
	for i := 1; i < 3 && err == nil; i++ {
		ours[i], theirs[i], err = os.Pipe()
	}
	cmd.Stdin, cmd.Stdout, cmd.Stderr = theirs[0], theirs[2], theirs[2]
	if listen {
		cmd.Stdout = theirs[1]
	}
	c := &child{stdin: ours[0], stdout: ours[1], timeout: cfg.Timeout, exited: make(chan struct{})}
	if err == nil {
		err = c.group.start(cmd)
	}
	if err != nil {
		closeAll(ours[:])
		return nil, fmt.Errorf("start the helper: %w", err)
	}
	c.stderr = newStderr(ours[2], cfg.Logger, quiet)
	c.watchdog = time.AfterFunc(time.Hour, func() {
		c.kill(fmt.Errorf("the helper made no progress for %v: %w", c.timeout, os.ErrDeadlineExceeded))
	})
	c.watchdog.Stop()
	go func() {
		_ = cmd.Wait()
		c.group.kill()
		c.state = cmd.ProcessState
		close(c.exited)
	}()
	return c, nil
}

func closeAll(files []*os.File) {
	for _, f := range files {
		_ = f.Close()
	}
}

func (c *child) Read(p []byte) (int, error)  { return c.transfer(c.stdout.Read, p) }
func (c *child) Write(p []byte) (int, error) { return c.transfer(c.stdin.Write, p) }

func (c *child) transfer(op func([]byte) (int, error), p []byte) (int, error) {
	c.watchdog.Reset(c.timeout)
	defer c.watchdog.Stop()
	n, err := op(p)
	c.hungUp = c.hungUp || err != nil
	return n, err
}

// watch kills the child if the context ends before the result is called.
func (c *child) watch(ctx context.Context) (unwatch func()) {
	stop := context.AfterFunc(ctx, func() { c.kill(ctx.Err()) })
	return func() {
		if !stop() {
			c.kill(ctx.Err()) // So that nobody takes it for usable meanwhile.
		}
	}
}

// kill also closes the pipes, which a process outside the group may hold open.
func (c *child) kill(why error) {
	if c.killed.CompareAndSwap(nil, &why) {
		c.group.kill()
		closeAll([]*os.File{c.stdin, c.stdout})
	}
}

func (c *child) usable() bool { return c.killed.Load() == nil && !c.exitsWithin(0) }

func (c *child) exitsWithin(d time.Duration) bool {
	select {
	case <-c.exited:
		return true
	default:
		return d > 0 && closesWithin(c.exited, min(d, c.timeout))
	}
}

func closesWithin(ch <-chan struct{}, d time.Duration) bool {
	select {
	case <-ch:
		return true
	case <-time.After(d):
		return false
	}
}

// wait returns nil if the child exits in time and with success.
func (c *child) wait() error {
	c.watchdog.Reset(c.timeout)
	<-c.exited
	c.watchdog.Stop()
	if why := c.killed.Load(); why != nil {
		return *why
	}
	if c.state.Success() {
		return nil
	}
	return &exitError{c.state, c.stderr.finish() == ""}
}

// stop ends the child at once and frees what it held. It may be called again.
func (c *child) stop() {
	c.kill(os.ErrClosed)
	<-c.exited
	c.stderr.finish()
}

// shutDown ends the child's input and waits for it to exit, since it may still have
// work to finish. It fails if the child does, or has to be killed after the timeout.
func (c *child) shutDown() error {
	_ = c.stdin.Close()
	var draining sync.WaitGroup
	draining.Go(func() { _, _ = io.Copy(io.Discard, c.stdout) }) // A full pipe would block it.
	err := c.wait()
	c.stop()
	draining.Wait()
	if err != nil {
		return fmt.Errorf("at the end of its input: %w", c.stderr.explain(err))
	}
	return nil
}

// abandon stops the child after an error. It returns the underlying cause if it knows
// one, such as the reason for a kill or the child's exit status, and otherwise err.
func (c *child) abandon(err error) error {
	died := c.hungUp && c.exitsWithin(exitGrace)
	switch why := c.killed.Load(); {
	case why != nil:
		err = *why
	case died:
		err = &exitError{state: c.state}
	case c.hungUp:
		err = errors.New("the helper closed its input or output")
	}
	c.stop()
	return c.stderr.explain(err)
}
