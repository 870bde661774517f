package upload

import (
	"context"
	"io"
	"sync"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage"
)

// maxChecksums is how many checksums are remembered.
const maxChecksums = 1 << 16

// Checksums remembers the checksums of packs that hold a single blob. A packfile URI
// must state its pack's checksum, and computing that costs a read of the blob. It
// depends on the blob alone, so repositories share one Checksums. The zero value is
// ready to use.
type Checksums struct {
	mu     sync.Mutex
	byBlob map[object.ID]object.ID
}

// of returns the checksum of a blob's pack. It reads the blob from repo if it must.
func (c *Checksums) of(ctx context.Context, repo *storage.Repository, blob object.ID) (object.ID, error) {
	c.mu.Lock()
	checksum, known := c.byBlob[blob]
	c.mu.Unlock()
	if known {
		return checksum, nil
	}
	content, err := repo.Read(ctx, blob)
	if err != nil {
		return object.ID{}, err
	}
	defer content.Close()
	checksum, err = pack.WriteSingle(io.Discard, repo.Format(), content.Info, content)
	if err != nil {
		return object.ID{}, err
	}
	c.remember(blob, checksum)
	return checksum, nil
}

// remember adds a checksum. If there is no room, it first drops an arbitrary one.
func (c *Checksums) remember(blob, checksum object.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byBlob == nil {
		c.byBlob = map[object.ID]object.ID{}
	}
	for arbitrary := range c.byBlob {
		if len(c.byBlob) < maxChecksums {
			break
		}
		delete(c.byBlob, arbitrary)
	}
	c.byBlob[blob] = checksum
}
