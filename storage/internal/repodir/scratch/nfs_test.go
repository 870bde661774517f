package scratch

import (
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

func TestSweepOnNFS(t *testing.T) {
	fsys := vfstest.NFSLocks{FS: vfs.NewMem()}
	d, err := New(fsys, ".")
	if err != nil {
		t.Fatal(err)
	}
	Sweep(fsys, ".")
	if _, err := fsys.Stat(d.Path); err != nil {
		t.Errorf("a directory in use: %v", err)
	}
	_ = d.lock.Close() // As the end of its process would.
	Sweep(fsys, ".")
	if _, err := fsys.Stat(d.Path); !vfs.Absent(err) {
		t.Errorf("an abandoned directory: %v", err)
	}
}
