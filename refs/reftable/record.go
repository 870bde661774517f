package reftable

import (
	"encoding/binary"
	"math"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

// A record is stored as
//
//	varint(bytes shared with the previous key) varint(other bytes<<3 | kind) other bytes
//
// and then a value that depends on the block's type and the record's kind.
type record struct {
	key   []byte
	kind  byte
	value []byte

	// number is the varint that starts the value of a ref (its update index,
	// stored less the table's lowest) or an index record (a block's position).
	number uint64
}

// The kinds of ref and log records.
const (
	kindDeleted  = 0 // A tombstone, which hides the record in older tables.
	kindID       = 1 // ID
	kindPeeled   = 2 // ID PEELED
	kindSymbolic = 3 // string(TARGET)
	kindLogEntry = 1 // OLD NEW string(NAME) string(EMAIL) varint(TIME) int16(ZONE) string(MESSAGE)
)

// appendVarint writes seven bits a byte, the highest first. Each byte but the
// last has its top bit set, and stands for one more than it says.
func appendVarint(b []byte, v uint64) []byte {
	var buf [10]byte
	i := len(buf) - 1
	buf[i] = byte(v & 0x7f)
	for v >>= 7; v > 0; v >>= 7 {
		v--
		i--
		buf[i] = 0x80 | byte(v)
	}
	return append(b, buf[i:]...)
}

func appendString(b []byte, s string) []byte { return append(appendVarint(b, uint64(len(s))), s...) }

func appendID(b []byte, f object.Format, id object.ID) []byte {
	if id.IsZero() {
		return append(b, make([]byte, f.Size())...)
	}
	return append(b, id.Bytes()...)
}

// decoder consumes data. Once it has run out, it is bad and returns zeros.
type decoder struct {
	data []byte
	bad  bool
}

func (d *decoder) varint() (v uint64) {
	for i, c := range d.data {
		v |= uint64(c & 0x7f)
		if c < 0x80 {
			d.data = d.data[i+1:]
			return v
		}
		if v >= math.MaxUint64>>7 {
			break
		}
		v = (v + 1) << 7
	}
	d.data, d.bad = nil, true
	return 0
}

func (d *decoder) take(n uint64) []byte {
	if n > uint64(len(d.data)) {
		d.data, d.bad = nil, true
		return nil
	}
	b := d.data[:n]
	d.data = d.data[n:]
	return b
}

func (d *decoder) string() []byte { return d.take(d.varint()) }

// record reads the record that follows r into r, reusing its key's memory.
func (d *decoder) record(r *record, blockType byte, f object.Format) {
	shared, more := d.varint(), d.varint()
	if shared > uint64(len(r.key)) {
		d.bad = true
		return
	}
	r.key, r.kind = append(r.key[:shared], d.take(more>>3)...), byte(more&7)
	if blockType != blockLog {
		r.number = d.varint()
	}
	start, idSize := d.data, uint64(f.Size())
	switch {
	case r.kind == kindDeleted:
	case blockType == blockRef && r.kind <= kindPeeled:
		d.take(idSize * uint64(r.kind))
	case blockType == blockRef && r.kind == kindSymbolic:
		d.string()
	case blockType == blockLog && r.kind == kindLogEntry:
		d.take(2 * idSize)
		d.string()
		d.string()
		d.varint()
		d.take(2)
		d.string()
	default:
		d.bad = true
	}
	r.value = start[:len(start)-len(d.data)]
	d.bad = d.bad || blockType == blockLog && len(r.key) <= logKeySuffix
}

// refRecord encodes a ref, or a tombstone if it has no value.
func refRecord(ref refs.Ref, updateIndex uint64) record {
	r := record{key: []byte(ref.Name), number: updateIndex}
	switch {
	case ref.Target != "":
		r.kind, r.value = kindSymbolic, appendString(nil, ref.Target)
	case ref.ID.IsZero():
	case ref.Peeled.IsZero() || ref.Peeled == ref.ID:
		r.kind, r.value = kindID, ref.ID.Bytes()
	default:
		r.kind, r.value = kindPeeled, append(ref.ID.Bytes(), ref.Peeled.Bytes()...)
	}
	return r
}

// ref decodes a ref record. For kindID it leaves Peeled unknown, because the table's
// writer may not have known whether the id is a tag.
func (r *record) ref(f object.Format) refs.Ref {
	ref := refs.Ref{Name: string(r.key)}
	switch r.kind {
	case kindSymbolic:
		ref.Target = string((&decoder{data: r.value}).string())
	case kindPeeled:
		ref.Peeled = f.ID(r.value[f.Size():])
		fallthrough
	case kindID:
		ref.ID = f.ID(r.value)
	}
	return ref
}

// A log record's key is NAME, a NUL, and the complement of the update index, so
// that the newest entry comes first.
const logKeySuffix = 1 + 8

// logRecord cuts the text short where it must, as git does: git cannot compact a
// record that outgrows a block.
func logRecord(f object.Format, e refs.LogEntry, updateIndex uint64) record {
	const maxIdent, overhead = 256, 256
	cut := func(s string, n int) string { return s[:min(len(s), n)] }
	who := object.ParseSignature(e.Who.String())
	v := appendID(appendID(nil, f, e.Old), f, e.New)
	v = appendString(appendString(v, cut(who.Name, maxIdent)), cut(who.Email, maxIdent))
	v = appendVarint(v, uint64(who.When.Unix()))
	// The format's document says minutes, but git reads and writes hhmm.
	_, zone := who.When.Zone()
	v = binary.BigEndian.AppendUint16(v, uint16(zone/3600*100+zone%3600/60))
	v = appendString(v, cut(e.Message, min(blockSize/2, blockSize-overhead-len(v)-len(e.Name)))+"\n")
	return record{key: binary.BigEndian.AppendUint64([]byte(e.Name+"\x00"), ^updateIndex), kind: kindLogEntry, value: v}
}

func (r *record) logEntry(f object.Format) refs.LogEntry {
	e := refs.LogEntry{Name: string(r.key[:len(r.key)-logKeySuffix]), Old: f.ID(r.value), New: f.ID(r.value[f.Size():])}
	d := decoder{data: r.value[2*f.Size():]}
	e.Who.Name, e.Who.Email = string(d.string()), string(d.string())
	seconds, hhmm := int64(d.varint()), int(int16(binary.BigEndian.Uint16(d.take(2))))
	e.Who.When = time.Unix(seconds, 0).In(time.FixedZone("", hhmm/100*3600+hhmm%100*60))
	e.Message = strings.TrimSuffix(string(d.string()), "\n")
	return e
}
