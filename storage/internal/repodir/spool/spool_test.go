package spool

import (
	"bytes"
	"errors"
	"io"
	"testing"
	"testing/iotest"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

func TestFill(t *testing.T) {
	for _, size := range []int{0, InMemory, InMemory + 1, 3 * InMemory, 3*InMemory + 7} {
		fsys, dir, want := vfs.OS{}, t.TempDir(), gittest.Noise(1, size)
		s, err := Fill(t.Context(), fsys, dir, iotest.HalfReader(bytes.NewReader(want)))
		if err != nil {
			t.Fatal(err)
		}
		if got, err := io.ReadAll(s.Reader()); err != nil || !bytes.Equal(got, want) || s.Size != int64(size) {
			t.Errorf("%d bytes came back as %d: %v", size, len(got), err)
		}
		s.Close()

		_, err = Fill(t.Context(), fsys, dir, io.MultiReader(bytes.NewReader(want), iotest.ErrReader(io.ErrUnexpectedEOF)))
		if left, _ := fsys.ReadDir(dir); !errors.Is(err, io.ErrUnexpectedEOF) || len(left) > 0 {
			t.Errorf("a source that fails after %d bytes: %v, leaving %v", size, err, left)
		}
	}
}
