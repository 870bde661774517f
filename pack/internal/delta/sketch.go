package delta

import "slices"

const (
	// A sketch samples about one place in this many.
	sampleSpacing = 1 << 10

	// minSampleGap bounds the size of a sketch, whatever the content.
	minSampleGap = 64

	// minSamples is the least that a comparison draws a conclusion from.
	minSamples = 16

	// SketchPiece is the unit that content is sampled in. Content that is added in
	// multiples of it gets the same sketch as if it were added at once.
	SketchPiece = 64 << 10
)

// A Sketch stands in for content that is not in memory, and tells whether a delta
// against it is hopeless. It is a set of hashes of sampled blocks. Whether a block
// is sampled depends on its bytes and not on its place, so that two contents have
// the same samples where they agree. The zero value is the sketch of nothing.
type Sketch struct {
	samples []uint32
	sorted  bool
}

// Add samples the next part of the content.
func (s *Sketch) Add(content []byte) {
	s.sorted = false
	for piece := range slices.Chunk(content, SketchPiece) {
		for at := 0; at+blockSize <= len(piece); at++ {
			// The complement keeps runs of zeros from being sampled.
			if ^word(piece[at:])*0x9e3779b97f4a7c15 < 1<<64/sampleSpacing {
				s.samples = append(s.samples, uint32(hashBlock(piece[at:])>>32))
				at += minSampleGap
			}
		}
	}
}

// MayCover reports whether a useful part of target may be in s. A delta pays only
// if half of it is, so asking for a sixteenth leaves a wide margin for chance.
func (s *Sketch) MayCover(target *Sketch) bool {
	have, want := s.set(), target.set()
	if len(want) < minSamples {
		return true
	}
	missing := len(want) / 16
	for len(have) > 0 && len(want) > 0 && missing > 0 {
		switch {
		case have[0] < want[0]:
			have = have[1:]
		case have[0] > want[0]:
			want = want[1:]
		default:
			have, want = have[1:], want[1:]
			missing--
		}
	}
	return missing == 0
}

// set returns the samples in order, each once.
func (s *Sketch) set() []uint32 {
	if !s.sorted {
		slices.Sort(s.samples)
		s.samples, s.sorted = slices.Compact(s.samples), true
	}
	return s.samples
}
