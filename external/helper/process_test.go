//go:build unix

package helper

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/testing/blobtest"
	"github.com/gitkeel/gitkeel/object"
)

func TestStartsLazilyAndSendsInitOnce(t *testing.T) {
	f := newProcess(t, Config{}, "CAPS='get_raw_obj invented'", "hello")
	f.saw("")
	blobtest.Check(t, f.Init(t.Context()))
	blobtest.Expect(t, f, hello)
	blobtest.Check(t, f.Init(t.Context()))
	if caps, err := f.Capabilities(t.Context()); !slices.Equal(caps, []string{verbGetRaw}) {
		t.Error(caps, err)
	}
	_, statErr := f.Stat(t.Context(), []object.ID{helloID})
	for _, err := range []error{statErr, blobtest.TryPut(t.Context(), f, hello)} {
		if !errors.Is(err, errors.ErrUnsupported) {
			t.Error(err)
		}
	}
	f.saw("start init get_raw_obj init")
}

func TestFailedInit(t *testing.T) {
	for _, status := range []string{"error", "notfound", "abort"} {
		f := newProcess(t, Config{}, "CAPS=get_raw_obj; once && INIT="+status, "hello")
		_ = f.fails("init")
		blobtest.Expect(t, f, hello)
	}
}

func TestReadObjectHelper(t *testing.T) {
	local := external.NewMemory()
	f := newProcess(t, Config{Local: local.Get}, "CAPS=get ONLY=get",
		"once && exit; [ $2 = "+otherID.String()+" ] && status error || status success")
	f.misses(helloID) // Its success is false.
	f.misses(otherID)
	blobtest.Put(t, local, hello)
	blobtest.Expect(t, f, hello)
	f.saw("start start get start get get get")
	if strings.Contains(f.log.String(), "bad capability") {
		t.Errorf("the expected refusal was logged: %s", &f.log)
	}
}

func TestWhatRestartsAHelper(t *testing.T) {
	for name, c := range map[string]struct {
		fault, cause string
		restarts     bool
	}{
		"error":       {"echo disk on fire >&2; status error", `status "error"`, false},
		"short":       {"say size=7 kind=blob hello; status success", "6 of 7", false},
		"failure":     {"status failure", `"failure"`, true},
		"garbage":     {"echo '<html>'", "malformed", true},
		"flood":       {"printf '000bsize=6\n000ekind=blob\n'; yes 0009xxxx", "longer than", true},
		"empty flood": {"yes 0004 | tr -d '\n'", "empty packets", true},
		"status list": {"printf 0000; yes 0006x", "lines", true},
		"hang":        {"sleep 100", "no progress", true},
		"noisy hang":  {"yes >&2", "no progress", true},
		"closed":      {"exec >&-; sleep 100", "closed its", true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newProcess(t, Config{}, "CAPS=get_raw_obj", "if once; then "+c.fault+"; else hello; fi")
			if c.cause == "no progress" { // Only the hang is on the clock, and neither start.
				blobtest.Check(t, f.Init(t.Context()))
				f.mode.(*pool).idle[0].timeout = time.Second
			}
			if err := f.fails(c.cause); len(err.Error()) > 3*maxTail || len(f.log.String()) > 100*maxLogged {
				t.Errorf("an error of %d bytes and a log of %d", len(err.Error()), len(f.log.String()))
			}
			_ = os.Mkdir(f.path("once"), 0o777) // A stalled helper is killed before it gets that far.
			blobtest.Expect(t, f, hello)
			if restarted := strings.Count(f.read("log"), "start") > 1; restarted != c.restarts {
				t.Errorf("the helper saw %s", f.read("log"))
			}
			if f.Close(); name == "error" && !strings.Contains(f.log.String(), "disk on fire") {
				t.Errorf("log: %s", &f.log)
			}
		})
	}
}

func TestDeathDuringGetIsRetriedOnce(t *testing.T) {
	f := newProcess(t, Config{}, "CAPS=get_raw_obj", "once && { printf '000bsize=6\n000ekind=blob\n0006he'; exit 1; }; hello")
	blobtest.Expect(t, f, hello)

	f = newProcess(t, Config{}, "CAPS=get_raw_obj", "echo out of cheese >&2; exit 3")
	_ = f.fails(`exit status 3; it said "out of cheese"`)
	f.saw("start init get_raw_obj start init get_raw_obj")
}

func TestAbortEndsOneCapability(t *testing.T) {
	local := external.NewMemory()
	blobtest.Put(t, local, hello)
	f := newProcess(t, Config{Local: local.Get}, "CAPS='get_raw_obj get_direct have'",
		"[ $1 = get_direct ] && status success || status abort")
	for range 2 {
		blobtest.Expect(t, f, hello)
		if _, err := f.Stat(t.Context(), []object.ID{helloID}); !errors.Is(err, errors.ErrUnsupported) {
			t.Error(err)
		}
	}
	f.saw("start init get_raw_obj get_direct have get_direct")
	if caps, err := f.Capabilities(t.Context()); !slices.Equal(caps, []string{verbGetDirect}) {
		t.Error(caps, err)
	}
}

func TestNotAHelper(t *testing.T) {
	for command, cause := range map[string]string{
		"":                         "command is empty",
		"./absent":                 "exit status 127",
		"cat":                      "bad greeting",
		"echo usage: x; sleep 100": "malformed",
	} {
		_ = newFixture(t, Config{Command: command}).fails(cause)
	}
	_ = newProcess(t, Config{}, "ONLY=other", ":").fails("bad capability")
}

func TestSlowProgressIsNoTimeout(t *testing.T) {
	t.Parallel()
	f := newProcess(t, Config{}, "CAPS=get_raw_obj",
		"printf 0005h; for i in $(seq 45); do printf 0004; sleep 0.1; done; say ello; status success")
	blobtest.Check(t, f.Init(t.Context()))
	const timeout = 4 * time.Second // Far above each gap, so that a stall fails nothing, and below their sum.
	f.mode.(*pool).idle[0].timeout = timeout
	r, err := f.Get(t.Context(), helloID)
	blobtest.Check(t, err)
	defer r.Close()
	time.Sleep(timeout + 100*time.Millisecond) // Nor is the caller's own delay.
	if content, err := io.ReadAll(r); string(content) != string(hello) {
		t.Error(content, err)
	}
	blobtest.Check(t, f.Init(t.Context()))
	f.saw("start init get_raw_obj init")
}

func TestPool(t *testing.T) {
	// Nobody answers until three are at work.
	f := newProcess(t, Config{Processes: 3}, "CAPS=get_raw_obj", "until [ $(grep -c start log) -ge 3 ]; do sleep 0.01; done; hello")
	var group sync.WaitGroup
	for range 9 {
		group.Go(func() {
			if _, err := blobtest.Get(t.Context(), f, helloID); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	if log := f.read("log"); strings.Count(log, "start") != 3 || strings.Count(log, "init") != 3 {
		t.Error(log)
	}
}

// Each of the helper's processes holds a FIFO open, which ends when all are gone.
func TestNoProcessIsLeft(t *testing.T) {
	for name, c := range map[string]struct {
		answer string
		want   error
	}{
		"idle":   {"echo >&3; hello", nil},
		"close":  {"echo >&3; sleep 100", fs.ErrClosed},
		"cancel": {"echo >&3; sleep 100", context.Canceled},
	} {
		t.Run(name, func(t *testing.T) {
			f := newProcess(t, Config{}, "CAPS=get_raw_obj; trap 'echo >clean' EXIT; exec 3>fifo; (sleep 100 &)", c.answer)
			blobtest.Check(t, syscall.Mkfifo(f.path("fifo"), 0o600))
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			result := make(chan error, 1)
			go func() { _, err := blobtest.Get(ctx, f, helloID); result <- err }()
			fifo, err := os.Open(f.path("fifo"))
			blobtest.Check(t, err)
			defer fifo.Close()
			_, err = fifo.Read(make([]byte, 1))
			blobtest.Check(t, err)

			switch name {
			case "close":
				f.Close()
			case "cancel":
				cancel()
			}
			if err := <-result; !errors.Is(err, c.want) {
				t.Errorf("got %v, want %v", err, c.want)
			}
			if name == "idle" {
				f.Close()
				if _, err := os.Stat(f.path("clean")); err != nil {
					t.Errorf("the helper was not let exit: %v", err)
				}
			}
			_ = fifo.SetReadDeadline(time.Now().Add(20 * time.Second))
			_, err = io.ReadAll(fifo)
			blobtest.Check(t, err)
		})
	}
}
