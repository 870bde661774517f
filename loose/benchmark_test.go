package loose

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/gitkeel/gitkeel/object"
)

// eachSize gives measure an empty store, and some text.
func eachSize(b *testing.B, measure func(*testing.B, *Store, []byte)) {
	for _, size := range []int{1 << 10, 1 << 20} {
		b.Run(fmt.Sprint("size=", size), func(b *testing.B) {
			var text []byte
			for i := 0; len(text) < size; i++ {
				text = fmt.Appendln(text, "the square of", i, "is", i*i)
			}
			b.SetBytes(int64(size))
			b.ReportAllocs()
			measure(b, Open(b.Context(), b.TempDir(), object.SHA1), text[:size])
		})
	}
}

func BenchmarkWrite(b *testing.B) {
	eachSize(b, func(b *testing.B, s *Store, text []byte) {
		for i := uint64(0); b.Loop(); i++ {
			binary.BigEndian.PutUint64(text, i)
			if _, err := s.Write(b.Context(), object.TypeBlob, int64(len(text)), bytes.NewReader(text)); err != nil {
				b.Fatal(err)
			}
		}
	})
}

func BenchmarkRead(b *testing.B) {
	eachSize(b, func(b *testing.B, s *Store, text []byte) {
		id, err := s.Write(b.Context(), object.TypeBlob, int64(len(text)), bytes.NewReader(text))
		if err != nil {
			b.Fatal(err)
		}
		for b.Loop() {
			r, err := s.Read(b.Context(), id)
			if err != nil {
				b.Fatal(err)
			}
			_, err = io.Copy(io.Discard, r)
			if err := errors.Join(err, r.Close()); err != nil {
				b.Fatal(err)
			}
		}
	})
}
