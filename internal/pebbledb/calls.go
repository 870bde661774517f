package pebbledb

import (
	"cmp"
	"fmt"
	"io/fs"

	"github.com/cockroachdb/pebble/v2"
)

// attempts is how often a read or a deletion is tried when its sessions fail.
const attempts = 3

// Read calls fn with the database, which may be read-only. If the session fails
// meanwhile, fn is called again in the next one, and must then start afresh.
//
// These rules hold for Write and Delete too. Only the method's result tells
// whether what fn read or wrote can be trusted, because Pebble's own calls
// succeed when the disk has failed. Iterators and snapshots must not outlive
// fn. Calls may be concurrent, but fn must not make or wait for another call:
// a new session starts only when all calls have left the old one. The new
// session may lack writes that were not synced.
func (d *DB) Read(fn func(*pebble.DB) error) error {
	var err error
	for range attempts {
		var failed bool
		failed, err = d.call(false, func(s *session) error { return fn(s.db) })
		if !failed {
			break
		}
	}
	return err
}

// Write calls fn once to add to the database, unless the disk is nearly full.
// A write that fails may still be there afterwards, as a whole.
func (d *DB) Write(fn func(*pebble.DB) error) error {
	if err := d.checkRoom(); err != nil {
		return err
	}
	_, err := d.call(true, func(s *session) error {
		s.holdsNewKeys.Store(true)
		return fn(s.db)
	})
	return err
}

// checkRoom fails unless the directory is in place and has room for new data.
func (d *DB) checkRoom() error {
	err := d.checkInPlace()
	if err == nil {
		err = d.reserve.checkRoom()
	}
	if err != nil {
		return fmt.Errorf("write to Pebble database %s: %w", d.dir, err)
	}
	return nil
}

// Delete calls fn to remove keys. It works on a full disk, where it gives up
// the reserve. If space runs out, fn is called again, and must then start
// afresh.
func (d *DB) Delete(fn func(*pebble.DB) error) error {
	if d.reserve.shortOfSpace() {
		d.deleting.Lock()
		defer d.deleting.Unlock()
	}
	return d.callWithReserve(func(s *session) error { return fn(s.db) })
}

// callWithReserve runs fn in a writable session, and gives up the reserve if
// fn needs the room.
func (d *DB) callWithReserve(fn func(*session) error) error {
	d.reserve.beginDeletion()
	defer d.reserve.endDeletion()
	var err error
	for attempt := range attempts {
		// A quota does not show in the free space, but only in a failure.
		if attempt > 0 || d.reserve.nearlyFull() {
			d.reserve.release()
		}
		_, err = d.call(true, fn)
		if !isNoSpace(err) {
			break
		}
	}
	return err
}

// call runs fn in a session, and reports whether that session has failed.
func (d *DB) call(writes bool, fn func(*session) error) (failed bool, err error) {
	s, err := d.enter(writes)
	if err != nil {
		return false, err
	}
	defer d.leave()
	err = fn(s)
	if failure := s.failure(); failure != nil {
		return true, failure
	}
	if writes {
		// A write to a directory that has just been replaced must not be acknowledged.
		err = cmp.Or(err, d.checkInPlace())
	}
	return false, err
}

// enter returns a session that suits a call, and counts the call as its user.
func (d *DB) enter(writes bool) (*session, error) {
	misplaced := d.checkInPlace()
	d.mu.Lock()
	defer d.mu.Unlock()
	for !d.closed && misplaced == nil && d.mustReplaceSession(writes) {
		if d.calls == 0 {
			_ = d.endSession()
			break
		}
		d.session.retiring = true
		d.idle.Wait()
	}
	if d.closed {
		return nil, fmt.Errorf("use Pebble database %s: %w", d.dir, fs.ErrClosed)
	}
	if misplaced != nil {
		return nil, fmt.Errorf("use Pebble database %s: %w", d.dir, misplaced)
	}
	if d.session == nil {
		if err := d.startSession(writes); err != nil {
			return nil, fmt.Errorf("open Pebble database %s: %w", d.dir, err)
		}
	}
	d.calls++
	return d.session, nil
}

// mustReplaceSession reports whether there is a session that a call cannot use.
// The caller holds mu.
func (d *DB) mustReplaceSession(writes bool) bool {
	s := d.session
	if s == nil {
		return false
	}
	if s.retiring || s.failure() != nil {
		return true
	}
	return writes && (s.readOnly || d.throttle.canLift(d.reserve))
}

func (d *DB) leave() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.calls--
	if d.calls == 0 {
		d.endFailedSession()
		d.idle.Broadcast()
	}
}
