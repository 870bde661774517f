package pktline

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
)

func TestRead(t *testing.T) {
	for input, want := range map[string]error{
		"": io.EOF, "00": io.ErrUnexpectedEOF, "0008ab": io.ErrUnexpectedEOF, "2000ab": io.ErrUnexpectedEOF, "0008": io.ErrUnexpectedEOF,
		"0003": ErrMalformed, "<htm": ErrMalformed, "fff1": ErrMalformed, "-001": ErrMalformed, "0004": nil, "000Aabcdef": nil,
	} {
		if _, _, err := NewReader(strings.NewReader(input)).Next(); !errors.Is(err, want) {
			t.Errorf("%q: got %v, want %v", input, err, want)
		}
	}
}

func TestWrite(t *testing.T) {
	var out bytes.Buffer
	w := NewWriter(&out)
	w.Line("a", "b")
	w.Mark(Delim)
	if err := w.Send(); err != nil || out.String() != "0007ab\n0001" {
		t.Fatalf("%q, %v", &out, err)
	}
	w.Packet(make([]byte, MaxData+1))
	errtest.Says(t, w.Send(), "do not fit in a packet")
}

func FuzzRoundTrip(f *testing.F) {
	f.Add([]byte("0014command=ls-refs\n00010009peel\n0000"))
	f.Add([]byte("0007ab\n000100020004fff0" + strings.Repeat("x", MaxData) + "0000"))
	f.Fuzz(func(t *testing.T, input []byte) {
		var out bytes.Buffer
		r, w := NewReader(bytes.NewReader(input)), NewWriter(&out)
		kind, data, err := r.Next()
		for ; err == nil; kind, data, err = r.Next() {
			if kind == Data {
				w.Packet(data)
			} else {
				w.Mark(kind)
			}
		}
		if w.Send() != nil || !bytes.EqualFold(out.Bytes(), input[:out.Len()]) || (err == io.EOF) != (out.Len() == len(input)) {
			t.Fatalf("%q became %q: %v", input, &out, err)
		}
	})
}
