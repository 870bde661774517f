package diskspace_test

import (
	"bytes"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/gitkeel/gitkeel/internal/diskspace"
	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

func TestMeasuresThroughWrappersAndAbsentFolders(t *testing.T) {
	fsys := vfs.Share(diskspace.Yielding(vfs.OS{}, nil), vfs.Sharing{Mode: 0o660})
	space, ok := diskspace.Of(fsys, filepath.Join(t.TempDir(), "not", "yet"))
	if !ok || space.Free <= 0 || space.Free > space.Total {
		t.Errorf("the real disk: %+v, %v", space, ok)
	}
	if spare := diskspace.Spare(vfs.NewMem(), "/"); spare != diskspace.Unlimited {
		t.Errorf("memory has %d bytes to spare", spare)
	}
	if spare := diskspace.Spare(vfstest.NewSmall(vfs.NewMem(), "/", 1000), "/a"); spare != 900 {
		t.Errorf("a disk of 1000 bytes has %d to spare, want 900", spare)
	}
}

func TestWriteTakesTheSpaceOfCaches(t *testing.T) {
	disk := vfstest.NewSmall(vfs.NewMem(), "/", 100)
	cached := []string{"/a", "/b", "/c"}
	for _, name := range cached {
		if err := vfs.WriteFile(disk, name, make([]byte, 30), 0o666); err != nil {
			t.Fatal(err)
		}
	}
	fsys := diskspace.Yielding(disk, func(string, int64) bool {
		if len(cached) == 0 {
			return false
		}
		name := cached[0]
		cached = cached[1:]
		return disk.Remove(name) == nil
	})

	want := bytes.Repeat([]byte("0123456"), 9)
	if err := vfs.WriteFile(fsys, "/data", want, 0o666); err != nil {
		t.Fatal(err)
	}
	if got, _ := vfs.ReadFile(disk, "/data"); !bytes.Equal(got, want) || len(cached) != 1 {
		t.Errorf("wrote %q and kept %v", got, cached)
	}
	if err := vfs.WriteFile(fsys, "/more", want, 0o666); !diskspace.IsFull(err) {
		t.Errorf("writing more than the disk holds: %v", err)
	}
}

func TestFailedSyncIsNotRepeated(t *testing.T) {
	disk, syncs := vfstest.NewDisk(), 0
	disk.OnCall(func(c vfstest.Call) error {
		if c.Op != "sync" {
			return nil
		}
		syncs++
		return syscall.ENOSPC
	})
	fsys := diskspace.Yielding(disk, func(string, int64) bool { return true })
	if err := vfs.WriteFile(fsys, "/data", []byte("x"), 0o666); !diskspace.IsFull(err) || syncs != 1 {
		t.Errorf("after %d syncs: %v", syncs, err)
	}
}
