// Package deflate makes the zlib streams of pack entries, with no more effort
// than the data repays.
//
// Tiny data is stored as it is, and data that looks like noise gets the quick
// compressor. Large data is cut into chunks that are compressed on all cores.
// Each chunk's blocks end on a byte boundary, so the chunks join into one stream.
package deflate

import (
	"bytes"
	"encoding/binary"
	"hash/adler32"
	"io"
	"runtime"
	"slices"
	"sync"

	"github.com/klauspost/compress/flate"
)

// Effort trades time for size.
type Effort int

const (
	// Quick is a few percent larger than zlib's default, and several times faster.
	Quick Effort = iota
	// Thorough is about as small as zlib's default, and takes twice as long as Quick.
	Thorough
)

const (
	zlibHeader = "\x78\x9c"
	sampleSize = 4 << 10
	tinySize   = 48  // Below this, nothing is gained.
	smallSize  = 256 // Below this, the quick compressor hardly tries.
)

var compressors = [...]sync.Pool{
	Quick:    {New: func() any { return newCompressor(6) }},
	Thorough: {New: func() any { return newCompressor(7) }},
}

type compressor struct {
	flate *flate.Writer
	out   []byte
}

func newCompressor(level int) *compressor {
	c := new(compressor)
	c.flate, _ = flate.NewWriter(c, level) // It fails only for an invalid level.
	return c
}

func (c *compressor) Write(p []byte) (int, error) {
	c.out = append(c.out, p...)
	return len(p), nil
}

// Append appends the zlib stream of data to dst.
func Append(dst, data []byte, effort Effort) []byte {
	if len(data) >= 2*ChunkSize {
		out, size := bytes.NewBuffer(dst), int64(len(data))
		_ = Stream(out, size, effort, func(p []byte, _ bool) error { // Nothing here can fail.
			data = data[copy(p, data):]
			return nil
		})
		return out.Bytes()
	}
	dst = append(dst, zlibHeader...)
	if len(data) < tinySize {
		n := byte(len(data))
		dst = append(append(dst, 1, n, 0, ^n, 0xff), data...) // One stored block.
	} else {
		dst = appendBlocks(dst, data, effort, true)
	}
	return binary.BigEndian.AppendUint32(dst, adler32.Checksum(data))
}

// ChunkSize is how much [Stream] reads and compresses at a time. Each chunk is
// compressed apart from its neighbours, at a small loss.
const ChunkSize = 1 << 20

// maxQuickChunks bounds the chunks that a Quick stream compresses at once. They stay
// in memory for as long as its writer is blocked.
const maxQuickChunks = 6

var chunkBuffers = sync.Pool{New: func() any { return new([ChunkSize]byte) }}

// Stream writes the zlib stream of size bytes, compressing on several cores. It
// calls read to fill p with each part of the data in turn.
func Stream(w io.Writer, size int64, effort Effort, read func(p []byte, last bool) error) error {
	type chunk struct {
		out  []byte
		done sync.WaitGroup
	}
	count := max(1, int((size+ChunkSize-1)/ChunkSize))
	atOnce := min(count, runtime.GOMAXPROCS(0)+1)
	if effort == Quick {
		atOnce = min(atOnce, maxQuickChunks)
	}
	ring := make([]chunk, atOnce)
	defer func() {
		for i := range ring {
			ring[i].done.Wait()
		}
	}()
	if _, err := io.WriteString(w, zlibHeader); err != nil {
		return err
	}
	sum := adler32.New()
	// Each round writes out the chunk that its slot held, and starts the next there.
	for i := range count + len(ring) {
		c := &ring[i%len(ring)]
		if i >= len(ring) {
			c.done.Wait()
			if _, err := w.Write(c.out); err != nil {
				return err
			}
		}
		if i >= count {
			continue
		}
		buffer := chunkBuffers.Get().(*[ChunkSize]byte)
		in, last := buffer[:min(size-int64(i)*ChunkSize, ChunkSize)], i == count-1
		if err := read(in, last); err != nil {
			return err
		}
		sum.Write(in)
		c.done.Go(func() {
			// Noise grows a little. Room for that spares copying the output as it grows.
			c.out = appendBlocks(slices.Grow(c.out[:0], len(in)+len(in)/256), in, effort, last)
			chunkBuffers.Put(buffer)
		})
	}
	_, err := w.Write(sum.Sum(nil))
	return err
}

// appendBlocks appends deflate blocks that end on a byte boundary, so that
// more can follow unless they are the last.
func appendBlocks(dst, data []byte, effort Effort, last bool) []byte {
	if len(data) < smallSize {
		effort = Thorough
	} else if effort == Thorough && incompressible(data) {
		effort = Quick // It passes over noise as fast as a copy, and still compresses the rest.
	}
	c := compressors[effort].Get().(*compressor)
	defer compressors[effort].Put(c)
	c.out = dst
	c.flate.Reset(c)
	_, _ = c.flate.Write(data) // Writing to memory does not fail.
	if last {
		_ = c.flate.Close()
	} else {
		_ = c.flate.Flush()
	}
	dst, c.out = c.out, nil
	return dst
}

// incompressible reports whether the bytes in the middle of data are spread as
// evenly as those of something already compressed.
func incompressible(data []byte) bool {
	if len(data) < sampleSize {
		return false
	}
	var counts [256]int
	for _, b := range data[(len(data)-sampleSize)/2:][:sampleSize] {
		counts[b]++
	}
	pairs := 0
	for _, n := range counts {
		pairs += n * n
	}
	return pairs < sampleSize*sampleSize/200 // Noise gives about 1/241.
}
