package gittest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// FreeAddress returns a loopback address that stays free for the test's server,
// also while that restarts. The port is below the range that systems assign by
// themselves. A UDP socket on the same port marks it as taken for other callers
// of FreeAddress, in any process.
func FreeAddress(t testing.TB) string {
	t.Helper()
	for range 1000 {
		address := fmt.Sprint("127.0.0.1:", 10_000+rand.N(20_000))
		claim, err := net.ListenPacket("udp", address)
		if err != nil {
			continue
		}
		t.Cleanup(func() { _ = claim.Close() })
		if l, err := net.Listen("tcp", address); err == nil && l.Close() == nil {
			return address
		}
	}
	t.Fatal("no port is free")
	return ""
}

// Daemon is a server's process.
type Daemon struct {
	process *os.Process
	exited  chan struct{}
}

// StartDaemon starts cmd and waits until ready succeeds. The caller stops it.
func StartDaemon(t testing.TB, cmd *exec.Cmd, ready func(context.Context) error) *Daemon {
	t.Helper()
	var output strings.Builder
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &output, &output, 10*time.Second
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	d := &Daemon{cmd.Process, make(chan struct{})}
	go func() {
		_ = cmd.Wait()
		close(d.exited)
	}()
	if err := d.await(ready); err != nil {
		d.Stop(os.Kill)
		t.Fatalf("%s did not start: %v: %s", cmd.Path, err, &output)
	}
	return d
}

func (d *Daemon) await(ready func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	for {
		err := ready(ctx)
		if err == nil {
			return nil
		}
		select {
		case <-time.After(10 * time.Millisecond):
		case <-d.exited:
			return fmt.Errorf("it exited: %w", err)
		case <-ctx.Done():
			return err
		}
	}
}

// Stop sends a signal and waits for the end. The Daemon may be nil, or have ended.
func (d *Daemon) Stop(signal os.Signal) {
	if d != nil {
		_ = d.process.Signal(signal)
		<-d.exited
	}
}
