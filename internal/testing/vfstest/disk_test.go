package vfstest

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

func describe(im Image) (text string) {
	for _, e := range im {
		text += fmt.Sprintf("%s=%s ", e.Path, e.Data)
	}
	return text
}

func TestCutKeepsWhatIsSyncedAndMaybeMore(t *testing.T) {
	d := NewDisk()
	f, err := d.OpenFile("a", os.O_CREATE|os.O_WRONLY, 0o666)
	if err != nil {
		t.Fatal(err)
	}
	write := func(text string) error { _, err := f.Write([]byte(text)); return err }
	for i, step := range []struct {
		do   func() error
		want []string // The first is what no luck leaves.
	}{
		{func() error { return errors.Join(write("x"), f.Sync()) }, []string{"", "a=x "}},
		{func() error { return d.SyncDir(".") }, []string{"a=x "}},
		{func() error { return write("yz") }, []string{"a=x ", "a=x\x00\x00 ", "a=xy\x00 ", "a=xy ", "a=xyz "}},
		{func() error { return errors.Join(f.Sync(), d.Rename("a", "b")) }, []string{"a=xyz ", "", "a=xyz b=xyz ", "b=xyz "}},
		{func() error { return d.SyncDir(".") }, []string{"b=xyz "}},
	} {
		if err := step.do(); err != nil {
			t.Fatal(err)
		}
		got, luck := map[string]bool{}, rand.New(rand.NewPCG(1, 2))
		for range 200 {
			got[describe(d.Cut(luck).Disk().Cut(nil))] = true
		}
		if all := slices.Sorted(maps.Keys(got)); describe(d.Cut(nil)) != step.want[0] || !slices.Equal(all, slices.Sorted(slices.Values(step.want))) {
			t.Errorf("step %d leaves %q", i, all)
		}
	}
}

func TestFailedWriteIsHalfDone(t *testing.T) {
	d := NewDisk()
	f, _ := d.OpenFile("a", os.O_CREATE|os.O_WRONLY, 0o666)
	d.OnCall(func(Call) error { return syscall.ENOSPC })
	n, err := f.Write([]byte("abcd"))
	d.OnCall(nil)
	if data, _ := vfs.ReadFile(d, "a"); n != 2 || !errors.Is(err, syscall.ENOSPC) || string(data) != "ab" {
		t.Errorf("wrote %d bytes, %q: %v", n, data, err)
	}
}
