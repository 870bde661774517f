package config

import (
	"fmt"
	"io/fs"
	"strconv"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// Values is a [Config], or the public form of one.
type Values interface {
	Get(key string) (string, bool)
	Bool(key string, def bool) (bool, error)
}

// Sharing reads core.sharedRepository.
func Sharing(c Values) (vfs.Sharing, error) {
	const key = "core.sharedRepository"
	value, _ := c.Get(key)
	mode, notOctal := strconv.ParseUint(value, 8, 31)
	switch {
	case value == "umask":
		return vfs.Sharing{}, nil
	case value == "all", value == "world", value == "everybody", notOctal == nil && mode == 2:
		return vfs.Sharing{Mode: 0o664}, nil
	case notOctal == nil && mode&0o600 == 0o600:
		return vfs.Sharing{Mode: fs.FileMode(mode & 0o666), Exact: true}, nil
	case notOctal == nil && mode > 2:
		return vfs.Sharing{}, fmt.Errorf("%s is %s, but the owner must be able to read and write", key, value)
	}
	if group, err := c.Bool(key, false); value == "group" || group {
		return vfs.Sharing{Mode: 0o660}, nil
	} else if err != nil {
		return vfs.Sharing{}, fmt.Errorf("%s is %q: want umask, group, all or a mode such as 0640", key, value)
	}
	return vfs.Sharing{}, nil
}
