package gc

import (
	"bytes"
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/seal"
	"github.com/gitkeel/gitkeel/storage/internal/survey"
)

var fuzzedPack = object.SHA1.ID(gittest.Noise(1, 20))

func FuzzMtimes(f *testing.F) {
	file := encodeMtimes(fuzzedPack, []object.ID{fuzzedPack}, map[object.ID]time.Time{fuzzedPack: time.Unix(1<<31, 0)})
	f.Add(file[:len(file)-40], uint8(1))
	f.Fuzz(func(t *testing.T, body []byte, objects uint8) {
		file := endMtimes(slices.Clone(body), fuzzedPack)
		m, ok := parseMtimes(file, fuzzedPack, int(objects))
		if !ok {
			return
		}
		ids, written := make([]object.ID, objects), map[object.ID]time.Time{}
		for pos := range ids {
			ids[pos] = object.SHA1.ID(bytes.Repeat([]byte{byte(pos)}, 20))
			written[ids[pos]] = m.At(pos)
		}
		if again := encodeMtimes(fuzzedPack, ids, written); !bytes.Equal(again, file) {
			t.Errorf("%x is written back as %x", file, again)
		}
	})
}

func FuzzTips(f *testing.F) {
	file := Tips{true, []survey.Root{{Name: "HEAD", ID: fuzzedPack}, {Name: "refs/heads/a", ID: fuzzedPack}}}.encode(fuzzedPack)
	f.Add(file[:len(file)-seal.SumSize])
	f.Fuzz(func(t *testing.T, body []byte) {
		tips, err := parseTips(seal.Close(slices.Clone(body)), fuzzedPack)
		if errors.Is(err, object.ErrCorrupt) {
			return
		}
		if again, _ := parseTips(tips.encode(fuzzedPack), fuzzedPack); err != nil || !reflect.DeepEqual(again, tips) {
			t.Errorf("%v became %v, %v", tips, again, err)
		}
	})
}

// An age that overflowed into the future would prune what was just written.
func FuzzCutoff(f *testing.F) {
	for _, text := range []string{"2.weeks.ago", "1 year 2097151 hours ago", "never", "2024-12-31 10:00:00 +0100"} {
		f.Add(text)
	}
	now := time.Unix(gittest.RandomStart, 0)
	f.Fuzz(func(t *testing.T, text string) {
		if cutoff, err := ParseCutoff(text, now); err == nil && cutoff.After(now) && !strings.Contains(text, "-") {
			t.Errorf("%q is %v", text, cutoff)
		}
	})
}
