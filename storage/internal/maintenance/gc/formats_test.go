package gc

import (
	"bytes"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/checksummed"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/liveness"
)

var checksum = object.SHA1.ID(bytes.Repeat([]byte{7}, 20))

func TestParseCutoff(t *testing.T) {
	now := time.Date(2024, 3, 15, 12, 0, 0, 0, time.UTC)
	for text, want := range map[string]string{
		"now": "2024-03-15 12:00:00", "never": "0001-01-01 00:00:00", "2.weeks.ago": "2024-03-01 12:00:00",
		"1 Month 2 hours ago": "2024-02-15 10:00:00", "90.seconds": "2024-03-15 11:58:30", "2023-12-31": "2023-12-31 00:00:00",
		"": "", "ago": "", "2": "", "2.wekes.ago": "", "-1.day.ago": "", "99999999999.hours.ago": "",
	} {
		if got, err := ParseCutoff(text, now); (err != nil) != (want == "") || err == nil && got.Format(time.DateTime) != want {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
}

func FuzzParseCutoff(f *testing.F) {
	f.Add("2097151.hours.2097151.years.ago")
	f.Fuzz(func(t *testing.T, text string) {
		now := time.Unix(1_700_000_000, 0)
		if got, ok := ago(text, now); ok && got.After(now) {
			t.Errorf("%q is in the future", text)
		}
	})
}

func FuzzTips(f *testing.F) {
	file := Tips{Complete: true, Refs: []liveness.Root{{Name: "refs/heads/main", ID: checksum}}}.encode(checksum)
	f.Add(file[:len(file)-checksummed.SumSize])
	f.Fuzz(func(t *testing.T, body []byte) {
		file := checksummed.AppendSum(bytes.Clone(body))
		if tips, err := parseTips(file, checksum); err == nil && tips.Complete && !bytes.Equal(tips.encode(checksum), file) {
			t.Errorf("%q read as %+v", file, tips)
		}
	})
}

func FuzzMtimes(f *testing.F) {
	f.Add(encodeMtimes(checksum, []object.ID{checksum}, map[object.ID]time.Time{checksum: time.Unix(5, 0)}))
	f.Fuzz(func(t *testing.T, file []byte) {
		m, ok := parseMtimes(file, checksum, 1)
		if ok && !bytes.Equal(file, encodeMtimes(checksum, []object.ID{checksum}, map[object.ID]time.Time{checksum: m.At(0)})) {
			t.Errorf("accepted %q", file)
		}
	})
}
