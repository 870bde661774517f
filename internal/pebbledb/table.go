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

const (
	tempPrefix = "tmp_"

	// roomCheckInterval is how many bytes a table takes between looks at the free space.
	roomCheckInterval = 256 << 10
)

// Table gathers records in a file that then joins the database as it is. Unlike
// a batch, it takes next to no memory and reaches the disk once, not twice. It
// is not safe for concurrent use.
type Table struct {
	db     *DB
	name   string
	writer *sstable.Writer // Nil once closed.

	unchecked int // The bytes added since the last look at the free space.
}

// NewTable starts a table. The caller ends it with Ingest or Discard.
func (d *DB) NewTable() (*Table, error) {
	if err := d.checkRoom(); err != nil {
		return nil, err
	}
	t := &Table{db: d, name: d.path(tempPrefix + rand.Text())}
	f, err := d.fs.Create(t.name, vfs.WriteCategoryUnspecified)
	if err != nil {
		return nil, err
	}
	// Writing back as the file grows leaves little for the final sync.
	f = vfs.NewSyncingFile(f, vfs.SyncingFileOptions{BytesPerSync: 1 << 20})
	opts := d.options()
	opts.EnsureDefaults()
	t.writer = sstable.NewWriter(objstorageprovider.NewFileWritable(f), opts.MakeWriterOptions(0, format.MaxTableFormat()))
	return t, nil
}

// Set adds a record, unless the disk is nearly full. Keys must come in order.
func (t *Table) Set(key, value []byte) error {
	t.unchecked += len(key) + len(value)
	if t.unchecked >= roomCheckInterval {
		t.unchecked = 0
		if err := t.db.checkRoom(); err != nil {
			return err
		}
	}
	return t.writer.Set(key, value)
}

// Ingest adds the records to the database, durably and all at once.
func (t *Table) Ingest(ctx context.Context) error {
	defer t.Discard()
	err := t.writer.Close()
	t.writer = nil
	if err != nil {
		return err
	}
	return t.db.Write(func(db *pebble.DB) error { return db.Ingest(ctx, []string{t.name}) })
}

// Discard drops the table, unless it has been ingested.
func (t *Table) Discard() {
	if t.writer != nil {
		_ = t.writer.Close()
		t.writer = nil
	}
	_ = t.db.fs.Remove(t.name)
}

// removeUnfinishedTables removes the tables that a crash left. It is called while
// opening, when the lock proves that none is in use.
func (d *DB) removeUnfinishedTables() {
	names, _ := d.fs.List(d.dir)
	for _, name := range names {
		if strings.HasPrefix(name, tempPrefix) {
			_ = d.fs.Remove(d.path(name))
		}
	}
}
