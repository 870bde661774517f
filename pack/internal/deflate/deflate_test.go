package deflate

import (
	"bytes"
	"compress/zlib"
	"io"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

func TestRoundTrip(t *testing.T) {
	gittest.Heavy(t)
	text := bytes.Repeat([]byte("some text, and more of it\n"), 3*ChunkSize/20)
	var ramp []byte // Spread as evenly as noise, but far from it.
	for i := range len(text) {
		ramp = append(ramp, byte(i))
	}
	for _, effort := range []Effort{Quick, Thorough} {
		for i, source := range [][]byte{gittest.Noise(1, len(text)), text, ramp} {
			for _, size := range []int{0, tinySize - 1, tinySize, 2 * sampleSize, 2 * ChunkSize, 3*ChunkSize + 1} {
				stream := bytes.NewBuffer(Append([]byte("kept"), source[:size], effort))
				if string(stream.Next(4)) != "kept" || stream.Len() > size+size/1000+32 || i > 0 && size > sampleSize && stream.Len() > size/10 {
					t.Errorf("source %d: %d bytes became %d", i, size, stream.Len())
				}
				r, err := zlib.NewReader(stream)
				if err != nil {
					t.Fatal(err)
				}
				if got, err := io.ReadAll(r); err != nil || !bytes.Equal(got, source[:size]) || stream.Len() > 0 {
					t.Errorf("source %d, size %d: got %d bytes, %v", i, size, len(got), err)
				}
			}
		}
	}
}

func TestOnlyNoiseIsSparedTheEffort(t *testing.T) {
	noise, text := gittest.Noise(1, 1<<16), bytes.Repeat([]byte("some text, and more of it\n"), 1000)
	if !incompressible(noise) || incompressible(text) || !bytes.Equal(Append(nil, noise, Thorough), Append(nil, noise, Quick)) {
		t.Error("wrong guess")
	}
}
