package pebbledb

import (
	"cmp"
	"fmt"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
)

// format is pinned because Pebble's upgrades are one-way.
const format = pebble.FormatValueSeparation

// A session is one opening of Pebble, which lasts until its first failure. It
// is also Pebble's logger.
type session struct {
	owner  *DB
	db     *pebble.DB
	failed atomic.Pointer[error]
}

func (d *DB) options() *pebble.Options {
	opts := &pebble.Options{
		FormatMajorVersion: format,
		FS:                 d.fs,
		// A write that waited for a compaction would wait for ever if that kept failing.
		L0StopWritesThreshold: 1 << 20,
	}
	opts.Levels[0].FilterPolicy = bloom.FilterPolicy(10) // The other levels inherit it.
	if d.opts.Tune != nil {
		d.opts.Tune(opts)
	}
	return opts
}

func (d *DB) start() (*session, error) {
	s, opts := &session{owner: d}, d.options()
	opts.FS, opts.Lock, opts.Logger = &fusedFS{FS: d.fs, session: s}, d.lock, s
	opts.EventListener = &pebble.EventListener{
		// The read that met the damage fails; the rest is still good.
		DataCorruption: func(info pebble.DataCorruptionInfo) { s.Errorf("%s", info) },
	}
	var err error
	if s.db, err = pebble.Open(d.dir, opts); err != nil {
		return nil, cmp.Or(s.failure(), err)
	}
	return s, nil
}

func (s *session) failure() error {
	if err := s.failed.Load(); err != nil {
		return *err
	}
	return nil
}

func (s *session) fail(cause error) {
	d := s.owner
	err := fmt.Errorf("the Pebble database %s failed: %w", d.dir, cause)
	if !s.failed.CompareAndSwap(nil, &err) {
		return
	}
	d.opts.Logger.Error("database failed, and will recover on next use", "error", cause)
	go func() { // The caller may be a goroutine that closing waits for.
		d.mu.Lock()
		defer d.mu.Unlock()
		d.dropFailed()
	}()
}

func (s *session) Infof(format string, args ...any) {
	s.owner.opts.Logger.Debug(fmt.Sprintf(format, args...))
}

func (s *session) Errorf(format string, args ...any) {
	if s.failure() == nil {
		s.owner.opts.Logger.Error(fmt.Sprintf(format, args...))
	}
}

// Fatalf returns. Whatever Pebble does next cannot reach the disk or a caller.
func (s *session) Fatalf(format string, args ...any) { s.fail(fmt.Errorf(format, args...)) }
