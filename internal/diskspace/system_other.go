//go:build !linux && !darwin && !freebsd && !windows

package diskspace

import "errors"

func systemSpace(string) (Space, error) { return Space{}, errors.ErrUnsupported }
