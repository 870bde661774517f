package diskspace

import (
	"cmp"

	"golang.org/x/sys/unix"
)

// blockUnit returns the size of the blocks that statfs counts. On Linux, Bsize
// is only the preferred size of a transfer.
func blockUnit(stat *unix.Statfs_t) int64 {
	return int64(cmp.Or(stat.Frsize, stat.Bsize)) //nolint:unconvert // They have 32 bits on some machines.
}
