package lockfile

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

func TestLocksOnNFS(t *testing.T) {
	dir, fsys := t.TempDir(), vfstest.NFSLocks{FS: vfs.OS{}}
	path, takeover := filepath.Join(dir, "ref"), filepath.Join(dir, takeoverName)
	wantLocked := func(when string) {
		t.Helper()
		if _, err := Acquire(t.Context(), fsys, path, 0); !errors.Is(err, ErrLocked) {
			t.Fatalf("%s: got %v, want ErrLocked", when, err)
		}
	}
	owner := NewSet(fsys)
	check(t, owner.Add(t.Context(), path, 0))
	wantLocked("while the owner lives")

	owner.die()
	check(t, duringTakeover(fsys, takeover, func() error {
		wantLocked("while another process takes the lock over")
		return nil
	}))
	l, err := Acquire(t.Context(), fsys, path, 0)
	check(t, err)
	l.Release()
	wantFiles(t, dir, 0)

	check(t, vfs.WriteFile(fsys, takeover, nil, 0o666)) // As a crash would leave it.
	check(t, Collect(t.Context(), fsys, takeover))
	wantFiles(t, dir, 0)
}
