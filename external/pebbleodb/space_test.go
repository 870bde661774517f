package pebbleodb

import (
	"errors"
	"fmt"
	"syscall"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/testing/blobtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/pebbletest"
)

const diskSize = 24 << 20

// fill puts blobs of a size until one is refused, and returns the others.
func fill(t *testing.T, odb external.Backend, size int) [][]byte {
	t.Helper()
	var blobs [][]byte
	for {
		content := fmt.Append(gittest.Noise(1, size), len(blobs))
		err := blobtest.TryPut(t.Context(), odb, content)
		if errors.Is(err, syscall.ENOSPC) && len(blobs) > 1 {
			return blobs
		}
		blobtest.Check(t, err)
		blobs = append(blobs, content)
	}
}

// The sizes are those of a single chunk, of a blob that goes through the log,
// and of one that is ingested. Every other blob is deleted, so that most files
// keep something.
func TestFullDiskIsReadAndFreed(t *testing.T) {
	for _, size := range []int{100 << 10, 500 << 10, maxBatched + 1} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			disk := pebbletest.NewDisk(diskSize)
			db := open(t, disk, pebbletest.Dir)
			blobs := fill(t, db.Namespace(""), size)
			disk.Fill()
			blobtest.Expect(t, db.Namespace(""), blobs[0])
			blobtest.Check(t, db.Close())

			disk.Fill()
			db = open(t, disk, pebbletest.Dir)
			odb := db.Namespace("")
			for _, content := range blobs {
				blobtest.Expect(t, odb, content)
			}
			if err := blobtest.TryPut(t.Context(), odb, []byte("x")); !errors.Is(err, syscall.ENOSPC) {
				t.Fatalf("a put on the full disk: %v", err)
			}

			before := disk.Used()
			var deleted int64
			for i := 0; i < len(blobs); i += 2 {
				blobtest.Check(t, odb.Delete(t.Context(), blobtest.Info(blobs[i]).ID))
				deleted += int64(size)
			}
			blobtest.Check(t, db.Close()) // The reserve is back after this.
			if freed := before - disk.Used(); freed < deleted*9/10 {
				t.Errorf("deleting %d bytes freed %d", deleted, freed)
			}

			odb = open(t, disk, pebbletest.Dir).Namespace("")
			blobtest.Put(t, odb, []byte("x"))
			for i := 1; i < len(blobs); i += 2 {
				blobtest.Expect(t, odb, blobs[i])
			}
		})
	}
}

func TestDeletingMakesRoomWithoutARestart(t *testing.T) {
	odb := open(t, pebbletest.NewDisk(diskSize), pebbletest.Dir).Namespace("")
	blobs := fill(t, odb, 500<<10)
	for _, content := range blobs {
		blobtest.Check(t, odb.Delete(t.Context(), blobtest.Info(content).ID))
	}
	if again := fill(t, odb, 500<<10); len(again) < len(blobs)/2 {
		t.Errorf("%d blobs fitted at first, and %d after deleting them", len(blobs), len(again))
	}
}

func TestPutThatDoesNotFitLeavesNothing(t *testing.T) {
	disk := pebbletest.NewDisk(diskSize)
	db := open(t, disk, pebbletest.Dir)
	err := blobtest.TryPut(t.Context(), db.Namespace(""), gittest.Noise(1, diskSize))
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}
	expectChunks(t, db, 0)
	blobtest.Put(t, db.Namespace(""), gittest.Noise(1, diskSize/4))
}
