package pktline

import (
	"bytes"
	"fmt"
	"io"
	"testing"
)

// eachSize measures packets the size of a "have" line, and of a pack's.
func eachSize(b *testing.B, measure func(b *testing.B, payload []byte)) {
	for _, size := range []int{46, 65516} {
		b.Run(fmt.Sprint("size=", size), func(b *testing.B) {
			b.SetBytes(int64(size))
			b.ReportAllocs()
			measure(b, make([]byte, size))
		})
	}
}

// endless repeats its bytes.
type endless struct {
	data []byte
	at   int
}

func (e *endless) Read(p []byte) (int, error) {
	n := copy(p, e.data[e.at:])
	e.at = (e.at + n) % len(e.data)
	return n, nil
}

func BenchmarkRead(b *testing.B) {
	eachSize(b, func(b *testing.B, payload []byte) {
		packet := append(AppendHeader(nil, len(payload)), payload...)
		r := NewReader(&endless{data: bytes.Repeat(packet, 1<<20/len(packet))})
		for b.Loop() {
			if _, data, err := r.Next(); err != nil || len(data) != len(payload) {
				b.Fatal(len(data), err)
			}
		}
	})
}

func BenchmarkWrite(b *testing.B) {
	eachSize(b, func(b *testing.B, payload []byte) {
		w := NewWriter(io.Discard)
		for b.Loop() {
			w.Packet(payload)
		}
		if err := w.Send(); err != nil {
			b.Fatal(err)
		}
	})
}
