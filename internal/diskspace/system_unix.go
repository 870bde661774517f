//go:build linux || darwin || freebsd

package diskspace

import "golang.org/x/sys/unix"

func systemSpace(path string) (Space, error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(path, &stat); err != nil {
		return Space{}, err
	}
	unit := blockUnit(&stat)
	return Space{Total: int64(stat.Blocks) * unit, Free: int64(stat.Bavail) * unit}, nil
}
