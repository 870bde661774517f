package gittest

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime/metrics"
	"strings"
	"testing"
	"time"
)

const (
	cappedVariable = "GITKEEL_TEST_CAPPED"

	// cappedTime bounds processor time, not time on the clock, so that a busy
	// machine fails no test.
	cappedTime = 15 * time.Second
)

// Heavy skips a test under the race detector, which multiplies time and memory.
// Use it only if a lighter test exercises the same concurrency.
func Heavy(t testing.TB) {
	t.Helper()
	if raceDetector {
		t.Skip("too heavy for the race detector")
	}
}

// Capped runs the test again in a child process, which fails if it takes too
// long or the Go runtime ever holds more than so many MiB. It returns true in
// the child, which does the work, and false in the parent once that has ended.
func Capped(t *testing.T, mebibytes uint64) (child bool) {
	t.Helper()
	Heavy(t)
	if os.Getenv(cappedVariable) == t.Name() {
		watchMemory(t, mebibytes)
		return true
	}
	pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run="+pattern, "-test.timeout="+(8*cappedTime).String())
	cmd.Env = append(os.Environ(), cappedVariable+"="+t.Name(), "GOMAXPROCS=2")
	out, err := cmd.CombinedOutput()
	if bytes.Contains(out, []byte("--- SKIP: "+t.Name())) {
		t.Skipf("%s", out)
	}
	if err != nil || !bytes.Contains(out, []byte("--- PASS: "+t.Name())) {
		t.Fatalf("%v\n%.5000s", err, out)
	}
	used := cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
	t.Logf("%v of processor time, %s", used, regexp.MustCompile(`\d+ MiB at most`).Find(out))
	if used > cappedTime {
		t.Errorf("that is more than %v", cappedTime)
	}
	return false
}

// watchMemory ends the process at the cap. Unlike an rlimit, that works on
// every system.
func watchMemory(t *testing.T, mebibytes uint64) {
	check := func() uint64 {
		sample := []metrics.Sample{{Name: "/memory/classes/total:bytes"}} // It counts freed memory too, so no peak is missed.
		metrics.Read(sample)
		used := sample[0].Value.Uint64() >> 20
		if used > mebibytes {
			panic(fmt.Sprintf("%d MiB of memory are past the cap of %d", used, mebibytes))
		}
		return used
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		for ; t.Context().Err() == nil; time.Sleep(10 * time.Millisecond) {
			check()
		}
	}()
	t.Cleanup(func() {
		<-done
		t.Logf("%d MiB at most", check())
	})
}
