package pebbleodb

import (
	"bytes"
	"errors"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/testing/blobtest"
	"github.com/gitkeel/gitkeel/object"
)

// list returns what a list yields before its error, and that error.
func list(t *testing.T, odb external.Backend) ([]object.ID, error) {
	var ids []object.ID
	for info, err := range odb.List(t.Context()) {
		if err != nil {
			return ids, err
		}
		ids = append(ids, info.ID)
	}
	return ids, nil
}

func TestDamagedRecordCostsOneObject(t *testing.T) {
	db := open(t, vfs.NewMem(), "db")
	odb := db.Namespace("")
	const total = listPage + 5
	for i := range total {
		blobtest.Put(t, odb, []byte(strconv.Itoa(i)))
	}
	repaired, deleted := blobtest.Info([]byte("0")).ID, blobtest.Info([]byte("1")).ID
	for _, id := range []object.ID{repaired, deleted} {
		key := odb.(*namespace).key(id)
		blobtest.Check(t, db.store.write(func(p *pebble.DB) error { return p.Set(key, []byte("damaged"), nil) }))
	}

	ids, err := list(t, odb)
	if len(ids) != total-2 || !errors.Is(err, object.ErrCorrupt) {
		t.Fatalf("listed %d of %d, then: %v", len(ids), total, err)
	}
	if !strings.Contains(err.Error(), repaired.String()) || !strings.Contains(err.Error(), deleted.String()) {
		t.Errorf("the error does not name both: %v", err)
	}

	blobtest.Put(t, odb, []byte("0"))
	blobtest.Check(t, odb.Delete(t.Context(), deleted))
	blobtest.Expect(t, odb, []byte("0"))
	if ids, err := list(t, odb); len(ids) != total-1 || err != nil {
		t.Errorf("after the repair, listed %d of %d, then: %v", len(ids), total-1, err)
	}
}

func TestListGoesPastARottenBlock(t *testing.T) {
	disk := vfs.NewMem()
	db := open(t, disk, "db")
	var all []object.ID
	for i := range 400 {
		all = append(all, blobtest.Put(t, db.Namespace(""), []byte(strconv.Itoa(i))))
	}
	slices.SortFunc(all, object.ID.Compare)
	blobtest.Check(t, errors.Join(db.store.write((*pebble.DB).Flush), db.Close()))
	names, _ := disk.List("db")
	for _, name := range names {
		data, _ := disk.UnsafeGetFileDataBuffer("db/" + name)
		if i := bytes.Index(data, all[150].Bytes()[4:]); i >= 0 && strings.HasSuffix(name, ".sst") {
			data[i] ^= 1
		}
	}

	odb := open(t, disk, "db").Namespace("")
	var readable []object.ID
	for _, id := range all {
		if _, err := odb.Stat(t.Context(), []object.ID{id}); err == nil {
			readable = append(readable, id)
		}
	}
	ids, err := list(t, odb)
	if !errors.Is(err, object.ErrCorrupt) || !slices.Equal(ids, readable) || len(ids) < 300 {
		t.Errorf("listed %d objects of the %d that can be read, then: %v", len(ids), len(readable), err)
	}
}
