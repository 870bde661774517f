package pack

import "github.com/gitkeel/gitkeel/internal/vfs"

// syncStep is how many bytes may pile up before the disk is set to work.
const syncStep = 8 << 20

// writeBehind writes a file and syncs it in the background as it grows, which
// leaves little for the sync that publishing waits for.
type writeBehind struct {
	file     vfs.File
	unsynced int
	syncing  chan error // Nil if no sync is running or uncollected.
	err      error
}

func (w *writeBehind) Write(p []byte) (int, error) {
	if len(w.syncing) > 0 && w.wait() != nil {
		return 0, w.err
	}
	n, err := w.file.Write(p)
	if w.unsynced += n; w.unsynced >= syncStep && w.syncing == nil {
		done := make(chan error, 1)
		w.unsynced, w.syncing = 0, done
		go func() { done <- w.file.Sync() }()
	}
	return n, err
}

// wait ends the background work. Its error must fail the file: the system may
// report a lost write only once.
func (w *writeBehind) wait() error {
	if w.syncing != nil {
		w.err, w.syncing = <-w.syncing, nil
	}
	return w.err
}
