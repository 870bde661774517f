package bitmap

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/gitkeel/gitkeel/object"
)

// sequence is a Subject whose objects are stored in the reverse of id order.
type sequence int

func numbered(n int) object.ID {
	return object.SHA1.ID(append([]byte{1, byte(n >> 8), byte(n)}, make([]byte, 17)...))
}

func (s sequence) Len() int             { return int(s) }
func (s sequence) Checksum() object.ID  { return numbered(int(s)) }
func (s sequence) ID(pos int) object.ID { return numbered(pos) }
func (s sequence) Pos(bit int) int      { return int(s) - 1 - bit }
func (s sequence) Rank(pos int) int     { return int(s) - 1 - pos }

func (s sequence) Find(id object.ID) (int, bool) {
	pos := int(id.Bytes()[1])<<8 | int(id.Bytes()[2])
	return pos, pos < int(s)
}

// randomSet mixes long runs with noise.
func randomSet(rng *rand.Rand, limit int) (s Set) {
	for n := 0; n < limit; {
		end, density := min(limit, n+rng.IntN(400)), rng.IntN(3)
		for ; n < end; n++ {
			if rng.IntN(2) < density {
				s.Add(n)
			}
		}
	}
	return s
}

func members(s Set) []int { return slices.Collect(s.From(0)) }

func sampleFile(objects, extras int) (*File, []Set) {
	rng := rand.New(rand.NewPCG(uint64(objects), 0))
	f := &File{Subject: sequence(objects)}
	for i := range extras {
		f.Extras = append(f.Extras, numbered(objects+i))
	}
	for i := range f.Types {
		f.Types[i] = randomSet(rng, objects+extras)
	}
	for pos := range objects {
		f.Names = append(f.Names, NameHash(pos))
	}
	sets := []Set{nil, randomSet(rng, objects+extras)}
	for len(sets) < min(objects, 3*maxChain) {
		s := slices.Clone(sets[len(sets)-1])
		s.Add(rng.IntN(objects + extras))
		sets = append(sets, s)
	}
	f.Commits = slices.All(sets)
	return f, sets
}

func TestRoundTrip(t *testing.T) {
	for _, size := range [][2]int{{2, 0}, {64, 0}, {127, 1}, {5000, 0}, {5000, 70}} {
		f, sets := sampleFile(size[0], size[1])
		data, ext := f.Encode()
		if (ext == SidecarExt) != (size[1] > 0) {
			t.Errorf("%v: extension %s", size, ext)
		}
		x, err := Parse(data, f.Subject)
		if err != nil {
			t.Fatal(size, err)
		}
		var got Set
		for pos, want := range sets {
			if got, _ = x.Reach(got, numbered(pos)); !slices.Equal(members(got), members(want)) {
				t.Fatalf("%v: set %d differs", size, pos)
			}
		}
		if _, ok := x.Reach(nil, numbered(len(sets))); ok {
			t.Errorf("%v: found a set that was not written", size)
		}
		if !slices.Equal(members(x.OfType(object.TypeBlob)), members(f.Types[2])) {
			t.Errorf("%v: blobs differ", size)
		}
		for bit := range x.Len() {
			if got, ok := x.Bit(x.ID(bit)); !ok || got != bit {
				t.Fatalf("%v: bit %d came back as %d", size, bit, got)
			}
		}
		if got := x.Name(0); got != NameHash(size[0]-1) {
			t.Errorf("%v: name %d", size, got)
		}
	}
}

func TestDamageIsNoticed(t *testing.T) {
	f, _ := sampleFile(20, 2)
	data, _ := f.Encode()
	if _, err := Parse(data, sequence(21)); !errors.Is(err, object.ErrCorrupt) {
		t.Errorf("another subject: %v", err)
	}
	for i := range data {
		flipped := slices.Clone(data)
		flipped[i] ^= 4
		for _, bad := range [][]byte{flipped, data[:i]} {
			if _, err := Parse(bad, f.Subject); !errors.Is(err, object.ErrCorrupt) {
				t.Fatalf("damage at byte %d: %v", i, err)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	const objects = 200
	for _, extras := range []int{0, 3} {
		file, _ := sampleFile(objects, extras)
		data, _ := file.Encode()
		f.Add(data[:len(data)-20])
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		sum := object.SHA1.NewChecksum()
		sum.Write(body)
		x, err := Parse(sum.Sum(slices.Clone(body)), sequence(objects))
		if err != nil {
			return
		}
		all := x.OfType(object.TypeTree)
		for pos := range objects {
			s, _ := x.Reach(nil, numbered(pos))
			all.Or(s)
		}
		for bit := range all.From(x.Len()) {
			t.Fatalf("bit %d of %d", bit, x.Len())
		}
	})
}
