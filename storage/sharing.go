package storage

import (
	"fmt"
	"io/fs"
	"strconv"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// sharing reads core.sharedRepository.
func (c *Config) sharing() (vfs.Sharing, error) {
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

// lockTimeout returns the longest wait that the keys ask for, in milliseconds,
// where a negative one is for ever. It is never below the usual one, which
// writers in one process need to take turns.
func (c *Config) lockTimeout(keys ...string) (time.Duration, error) {
	wait := lockWait
	for _, key := range keys {
		ms, err := c.Int(key, 0)
		if err != nil {
			return 0, err
		} else if ms < 0 || ms > forever.Milliseconds() {
			return forever, nil
		}
		wait = max(wait, time.Duration(ms)*time.Millisecond)
	}
	return wait, nil
}
