package pebbledb

import (
	"context"
	"crypto/rand"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
)

const tempPrefix = "tmp_"

// Table gathers records in a file that then joins the database as it is. Unlike
// a batch, it takes next to no memory and reaches the disk once, not twice. It
// is not safe for concurrent use.
type Table struct {
	db     *DB
	name   string
	writer *sstable.Writer // Nil once closed.
}

// NewTable starts a table. The caller ends it with Ingest or Discard.
func (d *DB) NewTable() (*Table, error) {
	t := &Table{db: d, name: d.fs.PathJoin(d.dir, tempPrefix+rand.Text())}
	f, err := d.fs.Create(t.name, vfs.WriteCategoryUnspecified)
	if err != nil {
		return nil, err
	}
	// Starting the disk early leaves little for the final sync.
	f = vfs.NewSyncingFile(f, vfs.SyncingFileOptions{BytesPerSync: 1 << 20})
	opts := d.options()
	opts.EnsureDefaults()
	t.writer = sstable.NewWriter(objstorageprovider.NewFileWritable(f), opts.MakeWriterOptions(0, format.MaxTableFormat()))
	return t, nil
}

// Set adds a record. Keys must come in order.
func (t *Table) Set(key, value []byte) error { return t.writer.Set(key, value) }

// Ingest adds the records to the database, durably and all at once.
func (t *Table) Ingest(ctx context.Context) error {
	defer t.Discard()
	err := t.writer.Close()
	if t.writer = nil; err != nil {
		return err
	}
	return t.db.Do(func(db *pebble.DB) error { return db.Ingest(ctx, []string{t.name}) })
}

// Discard drops the table, unless it has been ingested.
func (t *Table) Discard() {
	if t.writer != nil {
		_ = t.writer.Close()
		t.writer = nil
	}
	_ = t.db.fs.Remove(t.name)
}

// removeTables removes those that a crash left. The lock says that none is in use.
func (d *DB) removeTables() {
	names, _ := d.fs.List(d.dir)
	for _, name := range names {
		if strings.HasPrefix(name, tempPrefix) {
			_ = d.fs.Remove(d.fs.PathJoin(d.dir, name))
		}
	}
}
