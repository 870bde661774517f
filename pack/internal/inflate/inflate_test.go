package inflate

import (
	"bytes"
	"compress/flate"
	"compress/zlib"
	"encoding/binary"
	"errors"
	stdadler "hash/adler32"
	"io"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
)

// sample mixes what stresses each path: skewed literals, which need long codes,
// noise, runs, and matches at every distance.
func sample(rng *rand.Rand, size int) []byte {
	var b []byte
	for len(b) < size {
		n, kind := 1+rng.IntN(300), rng.IntN(4)
		distance := 1 + rng.IntN(1<<rng.IntN(16))
		for range n {
			switch {
			case kind == 0:
				b = append(b, byte(rng.ExpFloat64()*6))
			case kind == 1 && n < 20 || distance > len(b):
				b = append(b, byte(rng.Uint32()))
			default:
				b = append(b, b[len(b)-distance])
			}
		}
	}
	return b[:size]
}

func compress(data []byte, level int) []byte {
	var buf bytes.Buffer
	w, _ := zlib.NewWriterLevel(&buf, level)
	_, _ = w.Write(data[:len(data)/2])
	if len(data)%2 == 1 {
		_ = w.Flush()
	}
	_, _ = w.Write(data[len(data)/2:])
	_ = w.Close()
	return buf.Bytes()
}

// trickle is a Source that supplies as little as it may.
type trickle struct {
	data []byte
	at   int
}

func (s *trickle) More(used int) ([]byte, error) {
	s.at += used
	return s.data[s.at:min(len(s.data), s.at+Lookahead)], nil
}

// agree checks every way of inflating against the standard library.
func agree(t *testing.T, d *Decoder, stream []byte) {
	t.Helper()
	in := bytes.NewReader(stream)
	var want []byte
	r, wantErr := zlib.NewReader(in)
	if wantErr == nil {
		want, wantErr = io.ReadAll(r)
	}
	if len(stream) > 1 && stream[1]&0x20 != 0 {
		wantErr = zlib.ErrDictionary // Go would take an empty one, but zlib does not.
	}
	check := func(how string, got []byte, used int, err error) {
		t.Helper()
		switch {
		case wantErr != nil && !errors.Is(err, object.ErrCorrupt):
			t.Fatalf("%s: got %v, but the standard library says %v", how, err, wantErr)
		case wantErr == nil && (err != nil || !bytes.Equal(got, want) || used != len(stream)-in.Len()):
			t.Fatalf("%s: %v after %d of %d bytes; equal: %t", how, err, used, len(stream)-in.Len(), bytes.Equal(got, want))
		}
	}
	got := make([]byte, len(want))
	d.Reset(stream, nil)
	err := d.Decode(got)
	check("Decode", got, d.Used(), err)

	source := &trickle{data: stream}
	d.Reset(nil, source)
	got, err = io.ReadAll(NewReader(d, int64(len(want))))
	check("Reader", got, source.at+d.Used(), err)
	if err != nil && len(got) == len(want) && len(want) > 0 {
		t.Fatal("Reader gave all of a bad stream")
	}

	d.Reset(stream, nil)
	got, at := make([]byte, len(want)+7), 0
	for err = nil; err == nil && at < len(got); {
		at, err = d.Fill(got[:min(at+7, len(got))], at)
	}
	if wantErr != nil && err == nil {
		return // The standard library gave up sooner.
	} else if errors.Is(err, io.EOF) {
		err = nil
	}
	check("Fill", got[:at], d.Used(), err)
}

func TestAgreesWithTheStandardLibrary(t *testing.T) {
	gittest.Heavy(t)
	rng, d := rand.New(rand.NewPCG(1, 1)), new(Decoder)
	for _, size := range []int{0, 1, 2, 15, 16, 17, 100, 301, 5000, windowSize, 2*windowSize + 1} {
		data := sample(rng, size)
		for _, level := range []int{zlib.NoCompression, zlib.HuffmanOnly, 1, 6} {
			stream := compress(data, level)
			agree(t, d, stream)
			agree(t, d, append(stream, "and then the next entry"...))
		}
	}
}

func TestDamage(t *testing.T) {
	rng, d := rand.New(rand.NewPCG(2, 2)), new(Decoder)
	for _, size := range []int{20, 401} {
		for _, level := range []int{zlib.NoCompression, 6} {
			stream := compress(sample(rng, size), level)
			for i := range stream {
				agree(t, d, stream[:i])
				bit := byte(1) << rng.IntN(8)
				stream[i] ^= bit
				agree(t, d, stream)
				stream[i] ^= bit
			}
		}
	}
}

func TestWrongSize(t *testing.T) {
	const size = windowSize + 100
	stream, d := compress(make([]byte, size), 6), new(Decoder)
	for declared, want := range map[int]error{0: errLong, size - 1: errLong, size + 1: errShort, 3 * size: errShort} {
		d.Reset(stream, nil)
		if err := d.Decode(make([]byte, declared)); !errors.Is(err, want) {
			t.Errorf("Decode of %d bytes: %v", declared, err)
		}
		d.Reset(stream, nil)
		if _, err := io.ReadAll(NewReader(d, int64(declared))); !errors.Is(err, want) {
			t.Errorf("Reader of %d bytes: %v", declared, err)
		}
	}
}

func TestDecodeAllocatesNothing(t *testing.T) {
	data := sample(rand.New(rand.NewPCG(3, 3)), 3000)
	stream, d := compress(data, 6), new(Decoder)
	if n := testing.AllocsPerRun(10, func() {
		if d.Reset(stream, nil); d.Decode(data) != nil {
			t.Fatal("Decode failed")
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestAdler32(t *testing.T) {
	for _, data := range [][]byte{bytes.Repeat([]byte{0xff}, 3<<20), sample(rand.New(rand.NewPCG(4, 4)), 1000)} {
		for _, cut := range []int{0, 1, 8, 127, 128, 129, 999} {
			if got, want := adler32(adler32(1, data[:cut]), data[cut:]), stdadler.Checksum(data); got != want {
				t.Errorf("%d bytes cut at %d: %x, want %x", len(data), cut, got, want)
			}
		}
	}
}

func FuzzInflate(f *testing.F) {
	rng, d := rand.New(rand.NewPCG(5, 5)), new(Decoder)
	for _, size := range []int{0, 31, 600} {
		f.Add(compress(sample(rng, size), 0))
		f.Add(compress(sample(rng, size), 6))
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		agree(t, d, stream)
		// Few mutations keep the checksum right, so try again with that mended.
		if in := bytes.NewReader(stream[min(2, len(stream)):]); in.Len() > 0 {
			if data, err := io.ReadAll(flate.NewReader(in)); err == nil {
				mended := append([]byte{0x78, 0x9c}, stream[2:len(stream)-in.Len()]...)
				agree(t, d, binary.BigEndian.AppendUint32(mended, stdadler.Checksum(data)))
			}
		}
	})
}

func BenchmarkDecode(b *testing.B) {
	for _, size := range []int{200, 2000, 32000} {
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			// Many streams, or the branch predictor would learn the one.
			rng, d, dst := rand.New(rand.NewPCG(6, 6)), new(Decoder), make([]byte, size)
			streams := make([][]byte, 4<<20/size/8)
			for i := range streams {
				streams[i] = compress(sample(rng, size), 6)
			}
			b.SetBytes(int64(size))
			for i := 0; b.Loop(); i++ {
				if d.Reset(streams[i%len(streams)], nil); d.Decode(dst) != nil {
					b.Fatal("Decode failed")
				}
			}
		})
	}
}
