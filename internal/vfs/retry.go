package vfs

import "time"

// maxBusyWait bounds how long a change waits for another program to close a file.
const maxBusyWait = 2 * time.Second

// retryWhileBusy calls change until it succeeds, fails with an error that isBusy
// rejects, or has been waited for too long.
//
// Windows refuses to remove or replace a file that another program has open. Git,
// virus scanners and indexers all hold files open for a moment.
func retryWhileBusy(change func() error, isBusy func(error) bool, sleep func(time.Duration)) error {
	const longestPause = 100 * time.Millisecond
	var waited time.Duration
	for pause := time.Millisecond; ; pause = min(2*pause, longestPause) {
		err := change()
		if err == nil || !isBusy(err) || waited >= maxBusyWait {
			return err
		}
		sleep(pause)
		waited += pause
	}
}
