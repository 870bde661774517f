package vfstest

import (
	"os"
	"testing"

	"github.com/gitkeel/gitkeel/internal/diskspace"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

// NeedRoom skips a test if the temporary folder's disk is so full that caches would
// keep nothing. In CI it fails the test instead.
func NeedRoom(t testing.TB) {
	t.Helper()
	if diskspace.Spare(vfs.OS{}, os.TempDir()) < 512<<20 {
		gittest.Lacking(t, "free space on the temporary folder's disk")
	}
}
