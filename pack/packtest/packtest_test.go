package packtest_test

import (
	"path/filepath"
	"testing"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/pack/packtest"
)

func TestMemory(t *testing.T) {
	packtest.Run(t, func(*testing.T) pack.Store { return pack.NewMemory() })
}

func TestDir(t *testing.T) {
	packtest.Run(t, func(t *testing.T) pack.Store { return pack.OpenDir(t.Context(), filepath.Join(t.TempDir(), "pack")) })
}

func TestDirOnAnotherFileSystem(t *testing.T) {
	packtest.Run(t, func(t *testing.T) pack.Store { return vfs.On(vfs.NewMem(), pack.OpenDir(t.Context(), "/pack")) })
}
