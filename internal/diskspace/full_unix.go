//go:build unix

package diskspace

import (
	"errors"
	"syscall"
)

// IsFull reports whether err says that a disk, or the user's quota on it, is full.
func IsFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}
