package pack

import "github.com/gitkeel/gitkeel/internal/vfs"

// syncStep is how many bytes are written before a background sync starts.
const syncStep = 8 << 20

// writeBehind writes a file and syncs it in the background as it grows, which
// leaves little for the sync that publishing waits for.
type writeBehind struct {
	file     vfs.File
	unsynced int
	syncing  chan error // Nil if no sync is running, and no result waits to be collected.
	err      error
}

func (w *writeBehind) Write(p []byte) (int, error) {
	if len(w.syncing) > 0 && w.wait() != nil {
		return 0, w.err
	}
	n, err := w.file.Write(p)
	w.unsynced += n
	if w.unsynced >= syncStep && w.syncing == nil {
		done := make(chan error, 1)
		w.unsynced, w.syncing = 0, done
		go func() { done <- w.file.Sync() }()
	}
	return n, err
}

// wait waits for the background sync. After an error the caller must give the
// file up, because the system may report a lost write only once.
func (w *writeBehind) wait() error {
	if w.syncing != nil {
		w.err, w.syncing = <-w.syncing, nil
	}
	return w.err
}
