//go:build darwin || freebsd

package diskspace

import "golang.org/x/sys/unix"

// blockUnit returns the size of the blocks that statfs counts.
func blockUnit(stat *unix.Statfs_t) int64 { return int64(stat.Bsize) }
