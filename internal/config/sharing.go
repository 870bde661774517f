package config

import (
	"fmt"
	"io/fs"
	"strconv"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// Values looks up settings. [Config] implements it, and so does the type in which
// package storage gives a configuration to users.
type Values interface {
	Get(key string) (string, bool)
	Bool(key string, def bool) (bool, error)
}

// Sharing reads core.sharedRepository, which is a word, a boolean or an octal
// mode. The numbers 0, 1 and 2 stand for umask, group and all.
func Sharing(c Values) (vfs.Sharing, error) {
	const key = "core.sharedRepository"
	value, _ := c.Get(key)
	mode, err := strconv.ParseUint(value, 8, 31)
	isOctal := err == nil
	switch {
	case value == "umask":
		return vfs.Sharing{}, nil
	case value == "all", value == "world", value == "everybody", isOctal && mode == 2:
		return vfs.Sharing{Mode: 0o664}, nil
	case isOctal && mode&0o600 == 0o600:
		return vfs.Sharing{Mode: fs.FileMode(mode & 0o666), Exact: true}, nil
	case isOctal && mode > 2:
		return vfs.Sharing{}, fmt.Errorf("%s is %s, but the owner must be able to read and write", key, value)
	}
	isTrue, err := c.Bool(key, false)
	if value == "group" || isTrue {
		return vfs.Sharing{Mode: 0o660}, nil
	}
	if err != nil {
		return vfs.Sharing{}, fmt.Errorf("%s is %q: want umask, group, all or a mode such as 0640", key, value)
	}
	return vfs.Sharing{}, nil
}
