package gc

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/local"
)

// MtimesExt marks a cruft pack. The file is, with numbers of 32 bits:
//
//	"MTME", version 1, the hash function's number
//	for each object in index order, when its grace period started, in Unix seconds
//	the pack's checksum, the file's checksum
const MtimesExt = ".mtimes"

// Mtimes is the table of a cruft pack.
type Mtimes []byte

// At returns the time of the object at a position.
func (m Mtimes) At(pos int) time.Time { return time.Unix(int64(binary.BigEndian.Uint32(m[4*pos:])), 0) }

// ReadMtimes reads and checks the table of a cruft pack.
func ReadMtimes(ctx context.Context, p *local.Pack) (Mtimes, error) {
	data, err := ReadFile(ctx, p.Home, p.Name()+MtimesExt)
	if err != nil {
		return nil, err
	}
	m, ok := parseMtimes(data, p.Checksum(), p.Len())
	if !ok {
		return nil, fmt.Errorf("%s%s: %w: it is damaged or is another pack's", p.Name(), MtimesExt, object.ErrCorrupt)
	}
	return m, nil
}

func parseMtimes(data []byte, checksum object.ID, objects int) (Mtimes, bool) {
	head := mtimesHeader(checksum.Format())
	if len(data) != len(head)+4*objects+2*checksum.Format().Size() {
		return nil, false
	}
	table := data[len(head):][:4*objects]
	return table, bytes.Equal(data, endMtimes(append(head, table...), checksum))
}

func encodeMtimes(checksum object.ID, ids []object.ID, written map[object.ID]time.Time) []byte {
	b := mtimesHeader(checksum.Format())
	for _, id := range ids {
		b = binary.BigEndian.AppendUint32(b, uint32(min(max(written[id].Unix(), 0), math.MaxUint32)))
	}
	return endMtimes(b, checksum)
}

func mtimesHeader(f object.Format) []byte {
	hash := byte(1)
	if f == object.SHA256 {
		hash = 2
	}
	return []byte{'M', 'T', 'M', 'E', 0, 0, 0, 1, 0, 0, 0, hash}
}

func endMtimes(b []byte, checksum object.ID) []byte {
	b = append(b, checksum.Bytes()...)
	sum := checksum.Format().NewChecksum()
	sum.Write(b)
	return sum.Sum(b)
}
