package pebbledb

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// format is pinned because Pebble's upgrades are one-way.
const format = pebble.FormatValueSeparation

// A session is one opening of Pebble, which lasts until its first failure or
// until a call needs other options. It is also Pebble's logger.
type session struct {
	owner    *DB
	db       *pebble.DB
	fs       *fusedFS
	readOnly bool
	throttle throttleLevel
	retiring bool // A call waits to replace the session. The owner's mu guards it.

	failed            atomic.Pointer[error]
	compactionStarved atomic.Bool // The failure was that a background compaction found no space.
	holdsNewKeys      atomic.Bool // The memtable may hold more than deletions.
}

// options returns what all sessions and tables have in common.
func (d *DB) options() *pebble.Options {
	opts := &pebble.Options{
		FormatMajorVersion: format,
		FS:                 d.fs,
		MemTableSize:       4 << 20,
		// A write that waited for a compaction would wait for ever if that kept failing.
		L0StopWritesThreshold: 1 << 20,
	}
	opts.Levels[0].FilterPolicy = bloom.FilterPolicy(10) // The other levels inherit it.
	if d.opts.Tune != nil {
		d.opts.Tune(opts)
	}
	opts.MemTableSize = min(opts.MemTableSize, d.reserve.maxMemTableSize())
	return opts
}

// startSession sets d.session. Opening for writing turns the log into tables,
// which takes space, so a caller that only reads may get a read-only session.
// The caller holds mu.
func (d *DB) startSession(writes bool) error {
	if writes || !d.outOfSpace && !d.reserve.nearlyFull() {
		err := d.openSession(false)
		if writes || !isNoSpace(err) {
			return err
		}
	}
	if err := d.syncLogs(); err != nil {
		return err
	}
	d.opts.Logger.Warn("the disk is full, so the database is read-only until a write finds room")
	return d.openSession(true)
}

func (d *DB) openSession(readOnly bool) error {
	if d.throttle.canLift(d.reserve) {
		d.throttle = throttle{}
	}
	s := &session{owner: d, readOnly: readOnly, throttle: d.throttle.level}
	s.fs = &fusedFS{FS: d.fs, session: s}

	opts := d.options()
	opts.FS, opts.Lock, opts.Logger = s.fs, d.lock, s
	opts.ReadOnly = readOnly
	opts.ErrorIfNotExists = !d.mayCreate
	opts.EventListener = &pebble.EventListener{
		// The read that met the damage fails; the rest is still good.
		DataCorruption: func(info pebble.DataCorruptionInfo) { s.Errorf("%s", info) },
	}
	s.throttle.apply(opts)
	d.controlBlobRewrites(opts)

	db, err := pebble.Open(d.dir, opts)
	if err != nil {
		d.cleanUpAfter(s)
		return cmp.Or(s.failure(), err)
	}
	s.db, d.session = db, s
	d.mayCreate = false
	err = s.checkSchema()
	if err != nil || s.failure() != nil {
		return cmp.Or(d.endSession(), err)
	}
	if !readOnly {
		d.outOfSpace = false
	}
	return nil
}

// syncLogs makes durable what a read-only session will show. The end of a log
// may hold a write whose sync never happened.
func (d *DB) syncLogs() error {
	names, err := d.fs.List(d.dir)
	if err != nil {
		return err
	}
	for _, name := range names {
		if !strings.HasSuffix(name, ".log") {
			continue
		}
		f, err := d.fs.OpenReadWrite(d.path(name), vfs.WriteCategoryUnspecified)
		if err != nil {
			return err
		}
		if err := errors.Join(f.Sync(), f.Close()); err != nil {
			return err
		}
	}
	return nil
}

// checkSchema refuses a database of another kind, and marks an empty one as ours.
func (s *session) checkSchema() error {
	want := s.owner.opts.Schema
	if want == "" {
		return nil
	}
	key := []byte("\x00schema")
	it, err := s.db.NewIter(nil)
	if err != nil {
		return err
	}
	var found string
	empty := !it.First()
	if it.SeekGE(key) && string(it.Key()) == string(key) {
		found = string(it.Value())
	}
	if err := it.Close(); err != nil {
		return err
	}
	switch {
	case empty && s.readOnly:
		return nil
	case empty:
		return s.db.Set(key, []byte(want), pebble.Sync)
	case found != want:
		return fmt.Errorf("it holds %q, not %q", cmp.Or(found, "other data"), want)
	}
	return nil
}

// endSession closes the session, if there is one, and returns its failure. The
// caller holds mu, and no call is using the session.
func (d *DB) endSession() error {
	s := d.session
	if s == nil {
		return nil
	}
	d.session = nil
	err := s.db.Close()
	d.cleanUpAfter(s)
	return cmp.Or(s.failure(), err)
}

// endFailedSession ends a session that has failed, unless a call still uses it.
// The caller holds mu.
func (d *DB) endFailedSession() {
	if d.calls == 0 && d.session != nil && d.session.failure() != nil {
		_ = d.endSession()
	}
}

// cleanUpAfter prepares for the next session if s ran out of space. The caller
// holds mu.
func (d *DB) cleanUpAfter(s *session) {
	if !isNoSpace(s.failure()) {
		return
	}
	d.outOfSpace = true
	s.fs.removeUnlistedOutputs()
	if s.compactionStarved.Load() {
		d.throttle.tighten(d.reserve)
	}
}

func (s *session) failure() error {
	if err := s.failed.Load(); err != nil {
		return *err
	}
	return nil
}

// fail records the session's first failure, and has the session closed.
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
		d.endFailedSession()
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

// Fatalf fails the session and, unlike Pebble's own logger, returns. Whatever
// Pebble does next cannot reach the disk or a caller.
func (s *session) Fatalf(format string, args ...any) { s.fail(fmt.Errorf(format, args...)) }
