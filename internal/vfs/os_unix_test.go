//go:build unix

package vfs

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestCloseUnlocksADescriptorThatAChildShares(t *testing.T) {
	name := filepath.Join(t.TempDir(), "lock")
	for range 2 {
		f, err := OS{}.OpenFile(name, os.O_RDWR|os.O_CREATE, 0o666)
		if err != nil {
			t.Fatal(err)
		}
		if ok, err := f.TryLock(true); !ok {
			t.Fatalf("it is still locked: %v", err)
		}
		child, err := unix.Dup(int(f.(*osFile).Fd()))
		if err != nil {
			t.Fatal(err)
		}
		defer unix.Close(child) //nolint:errcheck // Nothing was written.
		_ = f.Close()
	}
}
