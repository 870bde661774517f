package vfs

import (
	"errors"
	"io/fs"
	"testing"
	"time"
)

func TestRetryWhileBusy(t *testing.T) {
	busy := errors.New("open in another program")
	run := func(busyCalls int, then error) (calls int, slept time.Duration, err error) {
		change := func() error {
			calls++
			if calls <= busyCalls {
				return busy
			}
			return then
		}
		err = retryWhileBusy(change, func(err error) bool { return errors.Is(err, busy) }, func(d time.Duration) { slept += d })
		return calls, slept, err
	}
	if calls, _, err := run(5, nil); calls != 6 || err != nil {
		t.Errorf("a file that is closed soon: %d calls, %v", calls, err)
	}
	if _, slept, err := run(0, fs.ErrNotExist); slept != 0 || !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("another failure: slept %v, %v", slept, err)
	}
	if _, slept, err := run(1<<30, nil); slept < maxBusyWait || slept > 2*maxBusyWait || !errors.Is(err, busy) {
		t.Errorf("a file that stays open: slept %v, %v", slept, err)
	}
}
