package delta

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

// createChecked makes a delta, which must apply, and must respect a limit.
func createChecked(t *testing.T, e *Encoder, base, target []byte) []byte {
	t.Helper()
	e.Reset(base)
	d, ok := e.Create([]byte("kept"), target, 2*len(target)+32)
	if !ok && len(target) == 0 {
		return nil
	}
	if !ok || string(d[:4]) != "kept" {
		t.Fatalf("no delta from %d bytes to %d", len(base), len(target))
	}
	d = d[4:]
	if got, err := Apply(nil, base, d); err != nil || !bytes.Equal(got, target) {
		t.Fatalf("the delta from %d bytes to %d does not apply: %v", len(base), len(target), err)
	}
	if short, ok := e.Create(nil, target, len(d)-1); ok {
		t.Errorf("a delta of %d bytes passed a limit of %d", len(short), len(d)-1)
	}
	return d
}

func TestCreateCostsLittleMoreThanTheEdits(t *testing.T) {
	var e Encoder
	rng := rand.New(rand.NewPCG(1, 2))
	for round := range 200 {
		base := gittest.Noise(byte(round), 1000+rng.IntN(1<<(8+round%11)))
		target, want := slices.Clone(base), 16+7*(len(base)>>16)
		for range rng.IntN(6) {
			at, added := rng.IntN(len(target)-100), gittest.Noise(255, rng.IntN(200))
			target = slices.Replace(target, at, at+rng.IntN(100), added...)
			want += len(added) + 2*blockSize + 10
		}
		if d := createChecked(t, &e, base, target); len(d) > want {
			t.Errorf("round %d: %d bytes, want at most %d", round, len(d), want)
		}
	}
}

func TestCreateOnRepetitiveData(t *testing.T) {
	gittest.Heavy(t)
	for _, unit := range []string{"\x00", "abc", "a line of thirty-one characters"} {
		base := bytes.Repeat([]byte(unit), 17<<20/len(unit)) // Offsets need all four bytes.
		if d := createChecked(t, new(Encoder), base, slices.Concat([]byte("new"), base, base[:1000])); len(d) > 2000 {
			t.Errorf("%q: %d bytes", unit, len(d))
		}
	}
}

func TestResembles(t *testing.T) {
	base, other := gittest.Noise(1, 100_000), gittest.Noise(2, 100_000)
	half := slices.Concat(other[:50_003], base[:50_000])
	var e Encoder
	e.Reset(base)
	if !e.Resembles(base[7:], 65) || !e.Resembles(half, 25) || e.Resembles(half, 65) || e.Resembles(other, 10) {
		t.Error("wrong guess")
	}
}

func FuzzCreate(f *testing.F) {
	f.Add([]byte(""), []byte(""))
	f.Add([]byte("one two three four five six seven"), []byte("zero one two three four five SIX seven"))
	f.Fuzz(func(t *testing.T, base, target []byte) { createChecked(t, new(Encoder), base, target) })
}

func BenchmarkCreate(b *testing.B) {
	base := gittest.Noise(1, 64<<10)
	target := slices.Concat(base[:20_000], []byte("an edit"), base[20_100:])
	var e Encoder
	var d []byte
	b.SetBytes(int64(len(target)))
	for b.Loop() {
		e.Reset(base)
		d, _ = e.Create(d[:0], target, len(target))
	}
}

func BenchmarkApply(b *testing.B) {
	base := gittest.Noise(1, 64<<10)
	target := slices.Clone(base)
	for at := 0; at < len(target); at += 2000 {
		copy(target[at:], "an edit")
	}
	var e Encoder
	e.Reset(base)
	d, _ := e.Create(nil, target, len(target))
	var result []byte
	b.SetBytes(int64(len(target)))
	b.ReportAllocs()
	for b.Loop() {
		var err error
		if result, err = Apply(result[:0], base, d); err != nil {
			b.Fatal(err)
		}
	}
}
