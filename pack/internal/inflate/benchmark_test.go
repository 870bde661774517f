package inflate

import (
	"bytes"
	"compress/zlib"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"

	kzlib "github.com/klauspost/compress/zlib"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

// prose makes about size bytes of lines, from a vocabulary as skewed as that of
// source code.
func prose(rng *rand.Rand, size int) []byte {
	words := rand.NewZipf(rng, 1.2, 2, 2000)
	var b []byte
	for len(b) < size {
		b = append(b, "\t\t\t"[:rng.IntN(4)]...)
		for range 1 + rng.IntN(8) {
			letters := rand.New(rand.NewPCG(words.Uint64(), 0))
			for range 2 + letters.IntN(8) {
				b = append(b, byte('a'+letters.IntN(26)))
			}
			b = append(b, " .(,"[rng.IntN(4)])
		}
		b = append(b, '\n')
	}
	return b
}

func randomID(rng *rand.Rand) []byte {
	id := make([]byte, 20)
	for i := range id {
		id[i] = byte(rng.Uint32())
	}
	return id
}

// typicalEntries make what the entries of a pack usually hold.
var typicalEntries = []struct {
	name  string
	count int
	make  func(*rand.Rand) []byte
}{
	{"delta", 1000, func(rng *rand.Rand) []byte { return append(randomID(rng), prose(rng, 60)...) }},
	{"commit", 1000, func(rng *rand.Rand) []byte {
		who := fmt.Sprintf("A U Thor <author@example.com> %d +0000", 1_700_000_000+rng.IntN(1e8))
		return fmt.Appendf(nil, "tree %x\nparent %x\nauthor %s\ncommitter %s\n\n%s", randomID(rng), randomID(rng), who, who, prose(rng, 200))
	}},
	{"tree", 1000, func(rng *rand.Rand) (tree []byte) {
		for range 5 + rng.IntN(40) {
			tree = fmt.Appendf(tree, "100644 file%d.go\x00%s", rng.IntN(1000), randomID(rng))
		}
		return tree
	}},
	{"source", 100, func(rng *rand.Rand) []byte { return prose(rng, 10<<10) }},
	{"large-text", 1, func(rng *rand.Rand) []byte { return prose(rng, 1<<20) }},
	{"binary", 1, func(*rand.Rand) []byte { return gittest.Noise(1, 1<<20) }},
}

// BenchmarkInflate compares this package with klauspost/compress, which the
// project links anyway. Beating it is the only reason for this package to exist.
// Both reuse their state, and both check the Adler-32. There are many different
// streams, so that the CPU cannot learn their branches.
func BenchmarkInflate(b *testing.B) {
	for _, kind := range typicalEntries {
		rng := rand.New(rand.NewPCG(1, 2))
		var contents, streams [][]byte
		var total int64
		w := zlib.NewWriter(nil)
		for range kind.count {
			content, stream := kind.make(rng), new(bytes.Buffer)
			w.Reset(stream)
			_, _ = w.Write(content)
			_ = w.Close()
			contents, streams = append(contents, content), append(streams, stream.Bytes())
			total += int64(len(content))
		}
		run := func(name string, inflate func(dst, stream []byte) error) {
			b.Run(kind.name+"/"+name, func(b *testing.B) {
				dst := make([]byte, 2<<20)
				b.SetBytes(total)
				b.ReportAllocs()
				for b.Loop() {
					for i, stream := range streams {
						if err := inflate(dst[:len(contents[i])], stream); err != nil {
							b.Fatal(err)
						}
					}
				}
				if !bytes.HasPrefix(dst, contents[len(contents)-1]) {
					b.Error("wrong content")
				}
			})
		}

		ours := new(Decoder)
		run("ours", func(dst, stream []byte) error {
			ours.Reset(stream, nil)
			return ours.Decode(dst)
		})

		in := bytes.NewReader(streams[0])
		theirs, err := kzlib.NewReader(in)
		if err != nil {
			b.Fatal(err)
		}
		run("klauspost", func(dst, stream []byte) error {
			in.Reset(stream)
			if err := theirs.(kzlib.Resetter).Reset(in, nil); err != nil {
				return err
			}
			if _, err := io.ReadFull(theirs, dst); err != nil {
				return err
			}
			_, err := io.Copy(io.Discard, theirs) // The checksum is read at the end.
			return err
		})
	}
}
