package pack

import (
	"hash/crc32"
)

// The functions here reach a pack's stored bytes. Their callers have acquired
// the pack and hold vfs.Guard.

const (
	// largeEntry is the stored size above which an entry is streamed through
	// ReadAt, since whatever is read through a mapping stays resident.
	largeEntry = 1 << 20

	// blockSize is the unit of reading without a mapping.
	blockSize = 128 << 10
)

var errCRC = corruptf("stored bytes do not match the index's CRC-32")

// span returns the bytes of the file from start to end, unchecked.
func (p *Pack) span(start, end int64) ([]byte, error) {
	if p.data != nil {
		return p.data[start:end], nil
	}
	var joined []byte
	for at := start; at < end; {
		block, err := p.block(at / blockSize)
		if err != nil {
			return nil, err
		}
		part := block[at%blockSize:]
		part = part[:min(int64(len(part)), end-at)]
		at += int64(len(part))
		if at == end && joined == nil {
			return part, nil
		}
		joined = append(joined, part...)
	}
	return joined, nil
}

// block returns the nth block of the file, through the cache.
// Git stores an object near its deltas and its neighbours in history, so one
// request to a remote store serves many entries.
func (p *Pack) block(n int64) ([]byte, error) {
	key := cacheKey{p.owner, ^n} // Negative, to differ from the keys of objects.
	if _, block, ok := p.cache.get(key); ok {
		return block, nil
	}
	block := make([]byte, min(blockSize, p.size-n*blockSize))
	if err := readAt(p.file, block, n*blockSize); err != nil {
		return nil, err
	}
	p.cache.put(key, 0, block, false)
	return block, nil
}

// peek fills e from the header of the entry with a rank, unchecked.
func (p *Pack) peek(o *Order, rank int, e *entry) error {
	pos := o.Pos(rank)
	*e = entry{offset: p.index.Offset(pos), end: o.Offset(rank + 1), hasCRC: p.index.hasCRC}
	if !o.spans(e.offset, e.end) {
		return errOrderChanged
	}
	if e.hasCRC {
		e.crc = p.index.crc(pos)
	}
	head, err := p.span(e.offset, min(e.end, e.offset+maxEntryHeader))
	if err == nil {
		err = e.parse(p.format, head)
	}
	if err != nil {
		return atOffset(e.offset, err)
	}
	return nil
}

// load fills e from the entry with a rank. Unless the entry is large, it also
// fetches the stored bytes and checks their CRC-32.
func (p *Pack) load(o *Order, rank int, e *entry) error {
	if err := p.peek(o, rank, e); err != nil || e.end-e.offset > largeEntry {
		return err
	}
	stored, err := p.span(e.offset, e.end)
	if err == nil && e.hasCRC && crc32.ChecksumIEEE(stored) != e.crc {
		err = errCRC
	}
	if err != nil {
		return atOffset(e.offset, err)
	}
	e.stored = stored
	return nil
}

// baseRank returns the rank of a delta's base.
func (p *Pack) baseRank(o *Order, e *entry) (int, error) {
	if e.kind == kindOfsDelta {
		if rank, ok := o.rankAt(e.baseOffset); ok {
			return rank, nil
		}
		return 0, atOffset(e.offset, errBaseOffset(e))
	}
	if pos, ok := p.index.Find(e.baseID); ok {
		return o.checkedRank(pos)
	}
	return 0, atOffset(e.offset, corruptf("delta's base %s is not in the pack", e.baseID))
}

func errBaseOffset(e *entry) error {
	return corruptf("no entry starts at the delta's base offset %d", e.baseOffset)
}
