package delta

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/gitkeel/gitkeel/object"
)

var applyCases = []struct {
	name, base, delta, want string
	err                     error
}{
	{name: "copy and insert", base: "abcdef", delta: "\x06\x05\x91\x02\x03\x02xy", want: "cdexy"},
	{name: "length zero", base: strings.Repeat("a", 1<<16), delta: "\x80\x80\x04\x80\x80\x04\x80", want: strings.Repeat("a", 1<<16)},
	{name: "skipped fields", base: strings.Repeat("a", 256) + strings.Repeat("b", 256), delta: "\x80\x04\x80\x02\xa2\x01\x01", want: strings.Repeat("b", 256)},
	{name: "empty result", base: strings.Repeat("a", 1<<14), delta: "\x80\x80\x01\x00"},
	{name: "shorter than git allows", delta: "\x00\x00", err: errHeader},
	{name: "endless size", delta: strings.Repeat("\xff", 30), err: errHeader},
	{name: "other base", base: "ab", delta: "\x01\x01\x01x", err: errBaseSize},
	{name: "reserved instruction", delta: "\x00\x01\x00\x01x", err: errInstruction},
	{name: "cut insert", delta: "\x00\x02\x02x", err: errInstruction},
	{name: "cut copy", base: "a", delta: "\x01\x01\x91\x00", err: errInstruction},
	{name: "past the base", base: "ab", delta: "\x02\x02\x91\x01\x02", err: errRange},
	{name: "too much", delta: "\x00\x01\x01x\x01y", err: errResultSize},
	{name: "declares a terabyte", delta: "\x00\x80\x80\x80\x80\x80\x20\x01x", err: errResultSize},
}

// applyEachWay checks that the ways of applying a delta agree.
func applyEachWay(t *testing.T, base, delta []byte) ([]byte, error) {
	t.Helper()
	want, wantErr := Apply(nil, base, delta)
	dst := make([]byte, 1<<17)
	got, err := Apply(dst, base, delta)
	if !errors.Is(err, wantErr) || !bytes.Equal(got, want) || len(got) > 0 && len(got) <= len(dst) && &got[0] != &dst[0] {
		t.Errorf("in place: %.20q, %v, want %.20q, %v", got, err, want, wantErr)
	}
	for _, wrap := range []func(io.Reader) io.Reader{iotest.HalfReader, iotest.OneByteReader} {
		r, err := NewReader(bytes.NewReader(base), int64(len(base)), bytes.NewReader(delta))
		if err == nil {
			if got, err = io.ReadAll(wrap(r)); err != nil && r.Size() > 0 && int64(len(got)) == r.Size() {
				t.Error("Reader gave all the bytes of a bad delta")
			}
		}
		if wantErr != nil && !errors.Is(err, object.ErrCorrupt) || wantErr == nil && (err != nil || !bytes.Equal(got, want)) {
			t.Errorf("Reader: %.20q, %v, want %.20q, %v", got, err, want, wantErr)
		}
	}
	return want, wantErr
}

func TestApply(t *testing.T) {
	for _, c := range applyCases {
		if got, err := applyEachWay(t, []byte(c.base), []byte(c.delta)); !errors.Is(err, c.err) || string(got) != c.want {
			t.Errorf("%s: %.20q, %v", c.name, got, err)
		}
	}
}

func FuzzApply(f *testing.F) {
	for _, c := range applyCases {
		if len(c.base) < 1000 {
			f.Add([]byte(c.base), []byte(c.delta))
		}
	}
	f.Fuzz(func(t *testing.T, base, delta []byte) { _, _ = applyEachWay(t, base, delta) })
}
