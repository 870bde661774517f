package reliability

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/external/pebbleodb"
	"github.com/gitkeel/gitkeel/internal/pebbledb"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

// writeBlob returns an image with one more blob.
func writeBlob(t *testing.T, im vfstest.Image, name, content string) vfstest.Image {
	m := must(boot(t, im.Disk(), "files"))
	defer m.stop()
	must(m.repo.WriteBlob(m.ctx, name, -1, strings.NewReader(content)))
	return m.disk.Cut(nil)
}

// A small copy is replaced unnoticed. A large one is streamed, so its reader fails,
// but the next process does not.
func TestRottenCachedCopyIsReplaced(t *testing.T) {
	base := newFixture(t).image(t, "files")
	for setting, pattern := range map[string]string{"": "objects/??/*", "cacheSize = 10m": "gitkeel/cache/*/*"} {
		for _, size := range []int{1000, 1<<20 + 1} {
			content := string(gittest.Noise(1, size))
			disk := writeBlob(t, base, "a.psd", content).Disk()
			once := func() error {
				m := must(boot(t, disk, "files"))
				defer m.stop()
				return read(m.ctx, m.repo, blobID(content))
			}
			config := bytes.Replace(must(vfs.ReadFile(disk, repoDir+"/config")), []byte("cacheSize = 0"), []byte(setting), 1)
			check(t, errors.Join(vfs.WriteFile(disk, repoDir+"/config", config, 0o666), once()))
			disk = flipLargest(disk.Snapshot(), repoDir+"/"+pattern).Disk()
			var want error
			if size > 1000 {
				want = object.ErrCorrupt
			}
			if err := once(); !errors.Is(err, want) || errors.Is(err, errWrongData) {
				t.Errorf("%d bytes in %s: %v", size, pattern, err)
			}
			check(t, errors.Join(vfs.RemoveAll(disk, odbDir), once()))
		}
	}
}

func TestRottenLargeEntryGivesWayToAnotherCopy(t *testing.T) {
	if stride > 1 {
		t.Skip("slow with the race detector")
	}
	content := string(gittest.Noise(1, 1<<20)) + strings.Repeat("0", 16<<20)
	m := must(boot(t, writeBlob(t, newFixture(t).image(t, "files"), "a.txt", content).Disk(), "files"))
	defer m.stop()
	must(m.repo.GC(m.ctx, nil))
	im := writeBlob(t, flipLargest(m.disk.Cut(nil), repoDir+"/objects/pack/*.pack"), "a.txt", content)

	reader, server := must(boot(t, im.Disk(), "files")), must(boot(t, im.Disk(), "files"))
	defer reader.stop()
	defer server.stop()
	if err := read(reader.ctx, reader.repo, blobID(content)); !errors.Is(err, object.ErrCorrupt) {
		t.Errorf("the first read: %v", err)
	}
	check(t, read(reader.ctx, reader.repo, blobID(content)))
	check(t, server.serve(&storage.PackRequest{Wants: []object.ID{blobID(content)}}))
}

// rottenBase returns an image whose pack has one version of a file damaged, and
// another as a delta on it.
func rottenBase(t *testing.T) (im vfstest.Image, ids []object.ID, base, text string) {
	text = string(gittest.Noise(1, 5000))
	base = text + "and more"
	ballast := string(gittest.Noise(2, 100_000)) // So that gc leaves the pack in place.
	m := must(boot(t, newFixture(t).image(t, "files").Disk(), "files"))
	defer m.stop()
	check(t, errors.Join(m.commit(main, "noise", base, "ballast", ballast), m.commit(main, "noise", text)))
	must(m.repo.GC(m.ctx, &storage.GCOptions{Full: true}))
	return flipText(m.disk.Snapshot(), repoDir+"/objects/pack/*.pack", text[100:120]), m.objects(), base, text
}

// The packed delta reads well only while an ODB has its base.
func TestGCKeepsAGoodCopyOfADeltaOnARottenBase(t *testing.T) {
	im, _, base, text := rottenBase(t)
	m := must(boot(t, writeBlob(t, writeBlob(t, im, "a.psd", base), "noise", text).Disk(), "files"))
	defer m.stop()
	_, _ = m.repo.GC(m.ctx, nil) // It may refuse.
	check(t, vfs.RemoveAll(m.disk, odbDir))
	after := must(boot(t, m.disk.Snapshot().Disk(), "files"))
	defer after.stop()
	check(t, read(after.ctx, after.repo, blobID(text)))
}

func TestRottenBaseGivesWayToAnotherCopy(t *testing.T) {
	im, ids, base, text := rottenBase(t)
	alone := must(boot(t, im.Disk(), "files"))
	defer alone.stop()
	if err := read(alone.ctx, alone.repo, blobID(text)); !errors.Is(err, object.ErrCorrupt) {
		t.Fatalf("with no other copy: %v", err)
	}

	spared := must(boot(t, writeBlob(t, im, "noise", base).Disk(), "files"))
	defer spared.stop()
	check(t, spared.read(ids))
	check(t, spared.repo.ReadEach(spared.ctx, func(object.Info, io.Reader) error { return nil }))
	check(t, spared.serve(&storage.PackRequest{Wants: []object.ID{blobID(text)}}))
	if fsck(spared.ctx, spared.repo) == nil {
		t.Error("fsck finds nothing")
	}
	must(spared.repo.GC(spared.ctx, &storage.GCOptions{Full: true}))
	check(t, errors.Join(spared.read(ids), fsck(spared.ctx, spared.repo)))
}

func TestOffloadDoesNotTrustARottenCopy(t *testing.T) {
	im := writeBlob(t, newFixture(t).image(t, "files"), "early.psd", early)
	m := must(boot(t, flipText(im, odbDir+"/*/*/*", early).Disk(), "files"))
	defer m.stop()
	if stats := must(m.repo.Offload(m.ctx, nil)); stats.Objects != 1 {
		t.Errorf("moved %+v", stats)
	}
	check(t, fsck(m.ctx, m.repo))
}

func TestRottenPebbleValueGivesWayToTheNextODB(t *testing.T) {
	// The blobs that sort before it keep it out of the block that Open reads.
	var blobs []string
	for seed := range byte(8) {
		blobs = append(blobs, string(gittest.Noise(seed, 3000)))
	}
	content := slices.MaxFunc(blobs, func(a, b string) int { return blobID(a).Compare(blobID(b)) })
	disk := writeBlob(t, newFixture(t).image(t, "files"), "a.psd", content).Disk()
	with := func(fn func(*machine, storage.ODB)) {
		m := must(powerOn(t, disk, "files"))
		db := must(pebbleodb.Open(m.ctx, "first.db", pebbledb.On(newPebbleFS(disk), &pebbleodb.Options{})))
		defer db.Close()
		defer m.stop()
		m.opts.ODBs, m.opts.Config = []storage.ODB{{Name: "first", Backend: db.Namespace("")}}, []string{"odb.first.cacheSize=0"}
		check(t, m.open())
		fn(m, m.opts.ODBs[0])
	}
	with(func(m *machine, o storage.ODB) {
		for _, blob := range blobs {
			check(t, o.Backend.Put(m.ctx, object.Info{ID: blobID(blob), Type: object.TypeBlob, Size: 3000}, strings.NewReader(blob)))
		}
	})
	with(func(*machine, storage.ODB) {})                                        // Opening moves the log into a table.
	disk = flipText(disk.Cut(nil), "first.db/*.[sb]*", content[500:508]).Disk() // A table or a blob file.
	with(func(m *machine, _ storage.ODB) { check(t, read(m.ctx, m.repo, blobID(content))) })
	check(t, vfs.RemoveAll(disk, odbDir))
	with(func(m *machine, _ storage.ODB) {
		if err := read(m.ctx, m.repo, blobID(content)); !errors.Is(err, object.ErrCorrupt) || saysAbsent(err) || errors.Is(err, errWrongData) {
			t.Errorf("with no other copy: %v", err)
		}
	})
}
