package storage

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/refs/reftable"
)

func (s *shared) reflogPolicy(c *Config) refs.ReflogPolicy {
	const key = "core.logAllRefUpdates"
	if value, _ := c.Get(key); strings.EqualFold(value, "always") {
		return refs.ReflogAll
	}
	if on, err := c.Bool(key, s.layout.WorkTree != ""); on || err != nil {
		return refs.ReflogBranches
	}
	return refs.ReflogExisting
}

func (s *shared) openRefs(ctx context.Context, kind string, c *Config) (refs.Store, error) {
	wait, err := c.lockTimeout(kind)
	switch {
	case err != nil:
		return nil, err
	case s.opts.Refs != nil && kind == elsewhere:
		return s.opts.Refs, nil
	case s.opts.Refs != nil:
		return nil, fmt.Errorf("its refs are in its directory: to use Options.Refs, copy them and set extensions.refStorage to %q", elsewhere)
	case kind == elsewhere:
		return nil, errors.New("its refs are in a store that the program must supply as Options.Refs")
	case kind == refsInFiles || kind == "":
		return refs.OpenFiles(ctx, s.layout.GitDir, s.format, vfs.On(s.fs, &refs.FilesOptions{CommonDir: s.layout.CommonDir, Reflog: s.reflogPolicy(c), LockTimeout: wait}))
	case kind == refsInTables:
		return reftable.Open(ctx, s.layout.GitDir, s.format, vfs.On(s.fs, &reftable.Options{CommonDir: s.layout.CommonDir, Reflog: s.reflogPolicy(c), LockTimeout: wait}))
	}
	return nil, fmt.Errorf("unknown ref format %q: want %s or %s", kind, refsInFiles, refsInTables)
}

// lockTimeout returns the longest wait that git's keys ask for in a kind of ref
// store, where a negative one is for ever. It is never below the usual one,
// which writers in one process need to take turns.
func (c *Config) lockTimeout(kind string) (time.Duration, error) {
	keys := []string{"core.filesRefLockTimeout", "core.packedRefsTimeout"}
	if kind == refsInTables {
		keys = []string{"reftable.lockTimeout"}
	}
	wait := lockWait
	for _, key := range keys {
		ms, err := c.Int(key, 0)
		if err != nil {
			return 0, err
		}
		if ms < 0 || ms > forever.Milliseconds() {
			return forever, nil
		}
		wait = max(wait, time.Duration(ms)*time.Millisecond)
	}
	return wait, nil
}
