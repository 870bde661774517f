package midx

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/chunkfile"
)

// Pack is a pack to be indexed.
type Pack struct {
	Name  string // Without an extension.
	Index PackIndex
}

// PackIndex lists a pack's objects in id order.
type PackIndex interface {
	Len() int
	ID(pos int) object.ID
	Offset(pos int) int64
}

// row says which pack supplies an object, by its place in the list given to
// Write.
type row struct{ pack, pos uint32 }

// Write writes a multi-pack-index, with an [Order], and returns its checksum.
// An object is taken from the first of the packs that has it, and the first
// pack that is not empty is the preferred one.
func Write(w io.Writer, f object.Format, packs []Pack) (object.ID, error) {
	names, numbers, err := nameChunk(packs)
	if err != nil {
		return object.ID{}, err
	}
	rows := merge(packs)
	if len(rows) > math.MaxInt32 {
		return object.ID{}, errors.New("multi-pack-index: too many objects")
	}
	offset := func(pos int) int64 { return packs[rows[pos].pack].Index.Offset(int(rows[pos].pos)) }

	type ranked struct {
		place
		pos uint32
	}
	order := make([]ranked, len(rows))
	preferred := slices.IndexFunc(packs, func(p Pack) bool { return p.Index.Len() > 0 })
	wide := false
	for pos, r := range rows {
		order[pos] = ranked{place{turn(numbers[r.pack], numbers[preferred]), offset(pos)}, uint32(pos)}
		wide = wide || order[pos].offset > math.MaxUint32
	}
	be := binary.BigEndian
	var large []byte
	offsets := make([]byte, 0, 8*len(rows))
	for pos, r := range rows {
		field := uint64(order[pos].offset)
		if wide && field >= largeBit {
			field, large = largeBit|uint64(len(large)/8), be.AppendUint64(large, field)
		}
		offsets = be.AppendUint64(offsets, uint64(numbers[r.pack])<<32|field)
	}
	slices.SortFunc(order, func(a, b ranked) int { return a.compare(b.place) })

	chunks := []chunkfile.Chunk{chunkfile.Bytes("PNAM", names)}
	chunks = append(chunks, chunkfile.IDChunks(f, len(rows), func(pos int) object.ID {
		return packs[rows[pos].pack].Index.ID(int(rows[pos].pos))
	})...)
	chunks = append(chunks, chunkfile.Bytes("OOFF", offsets))
	if wide {
		chunks = append(chunks, chunkfile.Bytes("LOFF", large))
	}
	chunks = append(chunks, chunkfile.Chunk{ID: "RIDX", Rows: len(order), Width: 4, Row: func(b []byte, rank int) []byte {
		return be.AppendUint32(b, order[rank].pos)
	}})
	return chunkfile.Write(w, kind(), f, be.AppendUint32([]byte{0}, uint32(len(packs))), chunks)
}

// nameChunk returns PNAM, and the number that each pack has in it.
func nameChunk(packs []Pack) (chunk []byte, numbers []int, err error) {
	files := make([]string, len(packs))
	for i, p := range packs {
		files[i] = p.Name + ".idx"
	}
	sorted := slices.Sorted(slices.Values(files))
	for i, file := range sorted {
		if strings.ContainsAny(file, "/\\\x00") || i > 0 && file == sorted[i-1] {
			return nil, nil, fmt.Errorf("multi-pack-index: invalid or repeated pack name %q", file)
		}
		chunk = append(append(chunk, file...), 0)
	}
	numbers = make([]int, len(packs))
	for i, file := range files {
		numbers[i], _ = slices.BinarySearch(sorted, file)
	}
	return append(chunk, make([]byte, -len(chunk)&3)...), numbers, nil
}

// merge lists each object once, in id order. It takes one first byte at a
// time, so that few ids are in memory.
func merge(packs []Pack) []row {
	type candidate struct {
		id object.ID
		row
	}
	var rows []row
	var bucket []candidate
	next := make([]int, len(packs))
	for first := range 256 {
		bucket = bucket[:0]
		for i, p := range packs {
			for ; next[i] < p.Index.Len(); next[i]++ {
				id := p.Index.ID(next[i])
				if int(id.Bytes()[0]) > first {
					break
				}
				bucket = append(bucket, candidate{id, row{uint32(i), uint32(next[i])}})
			}
		}
		slices.SortFunc(bucket, func(a, b candidate) int { return cmp.Or(a.id.Compare(b.id), cmp.Compare(a.pack, b.pack)) })
		for i, c := range bucket {
			if i == 0 || c.id != bucket[i-1].id {
				rows = append(rows, c.row)
			}
		}
	}
	return rows
}
