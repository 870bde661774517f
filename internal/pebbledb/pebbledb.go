// Package pebbledb runs Pebble inside a library, where a failing, full or
// replaced disk must neither end the process nor cost data.
//
// Pebble answers a failed write by ending the process. So it is given a file
// system that works like a fuse (fuse.go): the first failed write cuts Pebble
// off from the disk, which stays as a crash at that moment would leave it. One
// opening of Pebble is a session (session.go). When a session has failed, the
// next call starts another, which recovers from the log as a restart would.
//
// Callers say whether they read, write or delete (calls.go), because a full
// disk treats these differently. Reads go on, in a read-only session if need
// be. Writes are refused before the last space goes. Deletions may use the room
// that a reserve file holds for them (space.go), and their keys are compacted
// at once so that the space comes back (reclaim.go).
//
// Pebble names its files by path, and a mount or a rename can put another
// directory at that path. So files are reached through a handle on the
// directory that was locked (pinned.go), and calls fail while the path leads
// elsewhere.
package pebbledb

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Options configures [Open].
type Options struct {
	// Schema names the layout of the keys and its version. A new database
	// records it under the key "\x00schema"; one with another is refused.
	Schema string

	Logger *slog.Logger

	// Tune may adjust sizes and compression.
	Tune func(*pebble.Options)

	Slot
}

// DB is an open database.
type DB struct {
	*directory
	opts    Options
	reserve *reserve

	// deleting makes deletions take turns while the disk is short of space. It
	// guards uncompacted, and is taken before mu.
	deleting    sync.Mutex
	uncompacted deletedRanges

	compacting      atomic.Bool // A compaction that we asked for is running.
	rewriteAllBlobs atomic.Bool // Pebble is to rewrite every blob file that holds garbage.

	mu         sync.Mutex
	idle       sync.Cond // Signals that calls is zero.
	calls      int       // How many calls are using session.
	session    *session  // Nil after a failure, until the next call.
	mayCreate  bool      // The directory was new, and no session has started yet.
	outOfSpace bool      // The last writable session failed for lack of space.
	throttle   throttle
	closed     bool
}

// Slot lets tests give a public Options a file system that fails or forgets writes.
// It works as the Slot of package internal/vfs does, for Pebble's kind.
type Slot struct{ fs vfs.FS }

func (s *Slot) pebbleSlot() *Slot { return s }

// On makes opts use a file system, and returns opts.
func On[T interface{ pebbleSlot() *Slot }](fsys vfs.FS, opts T) T {
	opts.pebbleSlot().fs = fsys
	return opts
}

// Open opens or creates the database in dir. If it is open elsewhere, the error
// matches [ErrLocked] and says where. A directory with the remains of a
// database, but without its manifest, is refused.
func Open(ctx context.Context, dir string, opts *Options) (*DB, error) {
	if dir == "" {
		return nil, errors.New("no directory given for the Pebble database")
	}
	if err := ctx.Err(); err != nil {
		return nil, fmt.Errorf("open Pebble database %s: %w", dir, err)
	}
	opts = cmp.Or(opts, &Options{})
	locked, err := lockDirectory(cmp.Or(opts.fs, vfs.Default), dir)
	if err != nil {
		return nil, fmt.Errorf("open Pebble database %s: %w", dir, err)
	}
	d := &DB{directory: locked, opts: *opts, reserve: newReserve(locked)}
	d.idle.L = &d.mu
	d.opts.Logger = cmp.Or(d.opts.Logger, slog.New(slog.DiscardHandler)).With("pebble", dir)
	if err := d.startFirstSession(); err != nil {
		_ = locked.unlock()
		return nil, fmt.Errorf("open Pebble database %s: %w", dir, err)
	}
	d.reserve.refill()
	return d, nil
}

func (d *DB) startFirstSession() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	exists, err := d.holdsDatabase()
	if err != nil {
		return err
	}
	d.mayCreate = !exists
	d.removeUnfinishedTables()
	return d.startSession(!exists)
}

// Close waits for the calls in progress and releases the directory. Later calls
// fail with fs.ErrClosed, except that closing again does nothing.
func (d *DB) Close() error {
	d.deleting.Lock()
	defer d.deleting.Unlock()
	_ = d.compactDeleted() // The deletions are safe in the log, and Pebble compacts them some day.

	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return nil
	}
	d.closed = true
	for d.calls > 0 {
		d.idle.Wait()
	}
	err := d.endSession()
	if isNoSpace(err) {
		err = nil // All that was acknowledged is durable, and only background work failed.
	}
	d.reserve.close()
	return errors.Join(err, d.unlock())
}
