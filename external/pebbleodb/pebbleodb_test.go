package pebbleodb

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/iotest"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/odbtest"
	"github.com/gitkeel/gitkeel/internal/odbio"
	"github.com/gitkeel/gitkeel/internal/pebbledb"
	"github.com/gitkeel/gitkeel/internal/testing/blobtest"
	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
)

func open(t testing.TB, fsys vfs.FS, dir string) *DB {
	t.Helper()
	db, err := Open(t.Context(), dir, pebbledb.On(fsys, &Options{}))
	blobtest.Check(t, err)
	t.Cleanup(func() { blobtest.Check(t, db.Close()) })
	return db
}

// records returns the keys and values of one kind.
func records(t *testing.T, db *DB, prefix byte) (keys, values [][]byte) {
	blobtest.Check(t, db.store.read(func(p *pebble.DB) error {
		it, err := p.NewIter(&pebble.IterOptions{LowerBound: []byte{prefix}, UpperBound: []byte{prefix + 1}})
		blobtest.Check(t, err)
		for it.First(); it.Valid(); it.Next() {
			keys, values = append(keys, bytes.Clone(it.Key())), append(values, bytes.Clone(it.Value()))
		}
		return it.Close()
	}))
	return keys, values
}

func expectChunks(t *testing.T, db *DB, want int) {
	t.Helper()
	chunks, _ := records(t, db, chunkPrefix)
	marks, _ := records(t, db, garbagePrefix)
	if len(chunks) != want || len(marks) != 0 {
		t.Fatalf("%d chunks and %d garbage marks, want %d and none", len(chunks), len(marks), want)
	}
}

func TestConformance(t *testing.T) {
	odbtest.Run(t, func(t testing.TB) external.Backend { return open(t, nil, t.TempDir()).Namespace("") }, nil)
	odbtest.Run(t, func(t testing.TB) external.Backend {
		return struct{ external.Backend }{open(t, vfs.NewMem(), "db").Namespace("x")} // Without records, which need real files.
	}, &odbtest.Options{Format: object.SHA256})
	odbtest.RunNamespaces(t, open(t, vfs.NewMem(), "db").Namespace)
}

func TestListSpansPages(t *testing.T) {
	odb := open(t, vfs.NewMem(), "db").Namespace("")
	left := map[object.ID]bool{}
	for i := range listPage + 5 {
		left[blobtest.Put(t, odb, []byte(strconv.Itoa(i)))] = true
	}
	for info, err := range odb.List(t.Context()) {
		if err != nil || !left[info.ID] {
			t.Fatal(info, err)
		}
		delete(left, info.ID)
	}
	if len(left) > 0 {
		t.Errorf("%d not listed", len(left))
	}
}

func TestCompressesWhereItHelps(t *testing.T) {
	db := open(t, vfs.NewMem(), "db")
	blobtest.Put(t, db.Namespace(""), append(make([]byte, chunkSize), gittest.Noise(1, chunkSize)...))
	if _, v := records(t, db, chunkPrefix); v[0][0] != codecZstd || len(v[0]) > 1000 || v[1][0] != codecNone {
		t.Errorf("codecs %d and %d, first length %d", v[0][0], v[1][0], len(v[0]))
	}
}

func TestReaderOutlivesItsObject(t *testing.T) {
	db := open(t, vfs.NewMem(), "db")
	odb, content := db.Namespace(""), gittest.Noise(1, 3*chunkSize)
	id := blobtest.Put(t, odb, content)
	var readers []*object.Reader
	for range 2 {
		r, err := odb.Get(t.Context(), id)
		blobtest.Check(t, err)
		readers = append(readers, r)
	}
	blobtest.Put(t, odb, content)
	blobtest.Check(t, odb.Delete(t.Context(), id))
	for _, r := range readers {
		blobtest.Check(t, errors.Join(iotest.TestReader(r, content), r.Close(), r.Close()))
	}
	expectChunks(t, db, 0)
}

func TestCloseFailsReaders(t *testing.T) {
	db := open(t, vfs.NewMem(), "db")
	r, err := db.Namespace("").Get(t.Context(), blobtest.Put(t, db.Namespace(""), []byte("x")))
	blobtest.Check(t, errors.Join(err, db.Close()))
	if _, err := io.ReadAll(r); !errors.Is(err, fs.ErrClosed) {
		t.Error(err)
	}
	blobtest.Check(t, r.Close())
}

func TestDamageIsNeverData(t *testing.T) {
	content := append(make([]byte, chunkSize), gittest.Noise(1, 2*chunkSize)...)
	flip := func(v []byte) []byte { v[len(v)/2] ^= 1; return v }
	for name, damage := range map[string]func(p *pebble.DB, k, v [][]byte) error{
		"compressed": func(p *pebble.DB, k, v [][]byte) error { return p.Set(k[0], flip(v[0]), nil) },
		"plain":      func(p *pebble.DB, k, v [][]byte) error { return p.Set(k[1], flip(v[1]), nil) },
		"misplaced":  func(p *pebble.DB, k, v [][]byte) error { return p.Set(k[1], v[2], nil) },
		"missing":    func(p *pebble.DB, k, _ [][]byte) error { return p.Delete(k[2], nil) },
		"record":     func(p *pebble.DB, k, v [][]byte) error { return p.Set(k[3], flip(v[3]), nil) },
	} {
		db := open(t, vfs.NewMem(), "db")
		odb := db.Namespace("")
		id := blobtest.Put(t, odb, content)
		k, v := records(t, db, chunkPrefix)
		rk, rv := records(t, db, objectPrefix)
		blobtest.Check(t, db.store.write(func(p *pebble.DB) error { return damage(p, append(k, rk...), append(v, rv...)) }))
		if _, err := blobtest.Get(t.Context(), odb, id); !errors.Is(err, object.ErrCorrupt) {
			t.Errorf("%s: %v", name, err)
		}
		blobtest.Put(t, odb, content)
		blobtest.Expect(t, odb, content)
	}
}

func TestRotOnDiskIsAnError(t *testing.T) {
	disk, content := vfs.NewMem(), gittest.Noise(1, 3*chunkSize)
	db := open(t, disk, "db")
	id := blobtest.Put(t, db.Namespace(""), content)
	blobtest.Check(t, errors.Join(db.store.write((*pebble.DB).Flush), db.Close()))
	names, _ := disk.List("db")
	for _, name := range names {
		if data, _ := disk.UnsafeGetFileDataBuffer("db/" + name); len(data) > len(content) && strings.HasSuffix(name, ".blob") {
			data[10] ^= 1 // Early, because Pebble searches for the flipped bit.
		}
	}
	odb := open(t, disk, "db").Namespace("")
	if _, err := blobtest.Get(t.Context(), odb, id); !errors.Is(err, object.ErrCorrupt) {
		t.Error(err)
	}
	blobtest.Put(t, odb, content)
	blobtest.Expect(t, odb, content)
}

// Each write to the disk fails in turn, and the power is cut there too. Either
// way what was acknowledged stays, and nothing else is visible in part or left over.
func TestFaultsAndPowerCuts(t *testing.T) {
	gittest.Heavy(t)
	small, large := []byte("small"), bytes.Repeat([]byte("large"), maxBatched/5+1)
	steps := [][]byte{small, large, large}
	verify := func(disk vfs.FS, acknowledged [][]byte) {
		db := open(t, disk, "db")
		defer db.Close()
		chunks := 0
		for info, err := range db.Namespace("").List(t.Context()) {
			blobtest.Check(t, err)
			acknowledged = append(acknowledged, steps[min(info.Size/maxBatched, 1)])
			chunks += int(info.Size/chunkSize) + 1
		}
		for _, content := range acknowledged {
			blobtest.Expect(t, db.Namespace(""), content)
		}
		expectChunks(t, db, chunks)
		if names, _ := disk.List("db"); slices.ContainsFunc(names, func(name string) bool { return strings.HasPrefix(name, "tmp_") }) {
			t.Fatalf("left over: %v", names)
		}
	}
	for n := int64(1); ; n++ {
		var calls, done atomic.Int64
		var armed atomic.Bool
		var crashed vfs.FS
		var doneAtCrash int64
		disk := vfs.NewCrashableMem()
		db := open(t, errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
			if op.Kind.ReadOrWrite() != errorfs.OpIsWrite || !armed.Load() || calls.Add(1) != n {
				return nil
			}
			doneAtCrash = done.Load()
			crashed = disk.CrashClone(vfs.CrashCloneCfg{})
			return syscall.ENOSPC
		})), "db")
		armed.Store(true)
		for _, content := range steps {
			if err := blobtest.TryPut(t.Context(), db.Namespace(""), content); errors.Is(err, syscall.ENOSPC) {
				blobtest.Put(t, db.Namespace(""), content)
			} else if err != nil {
				t.Fatalf("fault %d: %v", n, err)
			}
			done.Add(1)
		}
		armed.Store(false)
		_ = db.Close()
		verify(disk.CrashClone(vfs.CrashCloneCfg{}), slices.Clone(steps[:2]))
		if crashed == nil {
			t.Logf("%d faults", n-1)
			return
		}
		verify(crashed, slices.Clone(steps[:doneAtCrash]))
	}
}

func TestObjectOfSeveralTables(t *testing.T) {
	gittest.Heavy(t)
	db := open(t, nil, t.TempDir())
	content := bytes.Repeat(gittest.Noise(1, chunkSize+1), tableSize/chunkSize+2*ahead)
	errtest.Says(t, db.Namespace("").Put(t.Context(), blobtest.Info(content), bytes.NewReader(content[1:])), "content ends after")
	expectChunks(t, db, 0)
	blobtest.Put(t, db.Namespace(""), content)
	blobtest.Expect(t, db.Namespace(""), content)
}

// The values are sealed, so that the fuzzer gets past the checksum.
func FuzzDecode(f *testing.F) {
	c, err := newCodec()
	blobtest.Check(f, err)
	key, id := []byte("key"), blobtest.Info(nil).ID
	for _, v := range [][]byte{c.encode(nil, key, make([]byte, 100)), c.encode(nil, key, gittest.Noise(1, 100)), record{Info: blobtest.Info(nil)}.encode(key)} {
		f.Add(v[:len(v)-odbio.SumSize])
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		value = odbio.Seal(key, bytes.Clone(value))
		if chunk, err := c.decode(nil, key, value, 100); err == nil && len(chunk) != 100 {
			t.Errorf("decoded %d bytes", len(chunk))
		}
		if r, err := decodeRecord(id, key, value); err == nil && !bytes.Equal(r.encode(key), value) {
			t.Errorf("%x decodes as %v", value, r)
		}
	})
}
