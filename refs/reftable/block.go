package reftable

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"sort"
	"sync"

	"github.com/klauspost/compress/zlib"
)

// A block is
//
//	TYPE uint24(length) record... uint24(restart)... uint16(restarts)
//
// A restart is the offset of a record whose key shares nothing with the one
// before. The table's header counts as the start of its first block. In a log
// block all that follows the length is deflated, and the length is what the block
// would have if it were not.
type block struct {
	typ      byte
	records  []byte // From the block's start to the end of the last record.
	first    int    // The offset of the first record.
	restarts []byte
	size     int // As stored, without padding.
}

// The types of block. That of object blocks, which map ids to refs, is missing
// because nothing here looks them up.
const (
	blockRef   = 'r'
	blockLog   = 'g'
	blockIndex = 'i'
)

const (
	blockSize       = 4096
	blockHeaderSize = 4
	restartInterval = 16
)

var errBadBlock = errors.New("malformed block")

func uint24(b []byte) int { return int(b[0])<<16 | int(b[1])<<8 | int(b[2]) }

func appendUint24(b []byte, v int) []byte { return append(b, byte(v>>16), byte(v>>8), byte(v)) }

// parseBlock reads the block that starts data, after skip bytes of table header.
func parseBlock(data []byte, skip int) (b block, err error) {
	b.first = skip + blockHeaderSize
	if len(data) < b.first {
		return b, errBadBlock
	}
	length := uint24(data[skip+1:])
	b.typ, b.size = data[skip], length
	if b.typ == blockLog {
		if data, b.size, err = inflate(data, b.first, length); err != nil {
			return b, err
		}
	}
	if length < b.first+2 || length > len(data) {
		return b, errBadBlock
	}
	end := length - 2 - 3*int(binary.BigEndian.Uint16(data[length-2:]))
	if end <= b.first {
		return b, errBadBlock
	}
	b.records, b.restarts = data[:end], data[end:length-2]
	return b, nil
}

var inflaters, deflaters sync.Pool

// inflate returns a log block as if it were not deflated, and its stored size.
func inflate(data []byte, first, length int) (plain []byte, size int, err error) {
	in := bytes.NewReader(data[first:])
	z, ok := inflaters.Get().(io.ReadCloser)
	if ok {
		err = z.(zlib.Resetter).Reset(in, nil)
	} else {
		z, err = zlib.NewReader(in)
	}
	if err != nil {
		return nil, 0, errBadBlock
	}
	defer inflaters.Put(z)
	out := bytes.NewBuffer(make([]byte, first, first+min(length, 2*blockSize)+bytes.MinRead))
	if _, err := out.ReadFrom(io.LimitReader(z, int64(length-first)+1)); err != nil || out.Len() != length {
		return nil, 0, errBadBlock
	}
	return out.Bytes(), len(data) - in.Len(), nil
}

// restartBefore returns the offset of the last restart whose key is not above key, or else
// that of the first record.
func (b *block) restartBefore(key []byte) (pos int, err error) {
	after := sort.Search(len(b.restarts)/3, func(i int) bool {
		at := uint24(b.restarts[3*i:])
		d := decoder{data: b.records[min(at, len(b.records)):]}
		shared := d.varint()
		found := d.take(d.varint() >> 3)
		if d.bad || shared != 0 || at < b.first {
			err = errBadBlock
		}
		return bytes.Compare(found, key) > 0
	})
	if after == 0 {
		return b.first, err
	}
	return uint24(b.restarts[3*(after-1):]), err
}

// blockWriter builds one block at a time.
type blockWriter struct {
	typ      byte
	data     []byte
	first    int
	restarts []byte
	count    int
	lastKey  []byte
}

// reset starts a block after header, which is empty but for a table's first.
func (w *blockWriter) reset(typ byte, header []byte) {
	w.data = append(append(w.data[:0], header...), typ, 0, 0, 0)
	w.typ, w.first, w.restarts, w.count = typ, len(w.data), w.restarts[:0], 0
}

// add reports whether the record fits in a block of limit bytes.
func (w *blockWriter) add(r *record, limit int) bool {
	const maxRestarts = 1<<16 - 1
	shared, restarts := 0, w.restarts
	if w.count%restartInterval == 0 {
		restarts = appendUint24(restarts, len(w.data))
	} else {
		for shared < min(len(r.key), len(w.lastKey)) && r.key[shared] == w.lastKey[shared] {
			shared++
		}
	}
	data := appendVarint(w.data, uint64(shared))
	data = appendVarint(data, uint64(len(r.key)-shared)<<3|uint64(r.kind))
	data = append(data, r.key[shared:]...)
	if w.typ != blockLog {
		data = appendVarint(data, r.number)
	}
	data = append(data, r.value...)
	if len(data)+len(restarts)+2 > limit || len(restarts) > 3*maxRestarts {
		return false
	}
	w.data, w.restarts, w.lastKey = data, restarts, append(w.lastKey[:0], r.key...)
	w.count++
	return true
}

// finish returns the block as it is stored, valid until reset.
func (w *blockWriter) finish() ([]byte, error) {
	w.data = binary.BigEndian.AppendUint16(append(w.data, w.restarts...), uint16(len(w.restarts)/3))
	appendUint24(w.data[:w.first-3], len(w.data))
	if w.typ != blockLog {
		return w.data, nil
	}
	out := bytes.NewBuffer(bytes.Clone(w.data[:w.first]))
	z, ok := deflaters.Get().(*zlib.Writer)
	if ok {
		z.Reset(out)
	} else {
		z = zlib.NewWriter(out)
	}
	defer deflaters.Put(z)
	_, err := z.Write(w.data[w.first:])
	err = errors.Join(err, z.Close())
	return out.Bytes(), err
}
