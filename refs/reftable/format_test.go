package reftable

import (
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

// The tables here are spelt out from git's description of the format, without
// the package's own encoders.

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func u16(v int) string { return string([]byte{byte(v >> 8), byte(v)}) }
func u24(v int) string { return string([]byte{byte(v >> 16)}) + u16(v) }
func u64(v int) string { return string(binary.BigEndian.AppendUint64(nil, uint64(v))) }

// vint is a varint below 16,512.
func vint(v int) string {
	if v < 128 {
		return string([]byte{byte(v)})
	}
	return string([]byte{0x80 | byte(v>>7-1), byte(v & 0x7f)})
}

func rec(shared int, suffix string, kind int, value string) string {
	return vint(shared) + vint(len(suffix)<<3|kind) + suffix + value
}

func head(f object.Format, blockSize, index int) string {
	if f == object.SHA256 {
		return "REFT\x02" + u24(blockSize) + u64(index) + u64(index) + "s256"
	}
	return "REFT\x01" + u24(blockSize) + u64(index) + u64(index)
}

// blk is a block with one restart. Only a table's first has a header.
func blk(header, typ string, records ...string) string {
	body := strings.Join(records, "") + u24(len(header)+4) + u16(1)
	start := header + typ + u24(len(header)+4+len(body))
	if typ != "g" {
		return start + body
	}
	var out bytes.Buffer
	z := zlib.NewWriter(&out)
	_, _ = io.WriteString(z, body)
	_ = z.Close()
	return start + out.String()
}

func foot(header string, refIndex, objects, objectIndex, logs, logIndex int) string {
	s := header + u64(refIndex) + u64(objects) + u64(objectIndex) + u64(logs) + u64(logIndex)
	return string(binary.BigEndian.AppendUint32([]byte(s), crc32.ChecksumIEEE([]byte(s))))
}

func raw(f object.Format, c string) string    { return strings.Repeat(c, f.Size()) }
func oid(f object.Format, c string) object.ID { return f.ID([]byte(raw(f, c))) }

func logRec(f object.Format, name string, index int, message string) string {
	return rec(0, name+"\x00"+u64(^index), 1, raw(f, "a")+raw(f, "b")+"\x01N\x03e@x"+vint(1000)+u16(-130)+vint(len(message)+1)+message+"\n")
}

func parse(t testing.TB, f object.Format, data string) merged {
	t.Helper()
	table, err := parseTable("test", f, []byte(data))
	check(t, err)
	return merged{table}
}

func keys(t *testing.T, m merged, typ byte, prefix string) (found []string) {
	t.Helper()
	for r, err := range m.scan(t.Context(), typ, prefix) {
		check(t, err)
		name, _, _ := strings.Cut(string(r.key), "\x00")
		found = append(found, name)
	}
	return found
}

func TestVarint(t *testing.T) {
	for v, want := range map[uint64]string{0: "\x00", 127: "\x7f", 128: "\x80\x00", 16511: "\xff\x7f", 16512: "\x80\x80\x00", 1<<64 - 1: "\x80\xfe\xfe\xfe\xfe\xfe\xfe\xfe\xfe\x7f"} {
		d := decoder{data: []byte(want)}
		if got := appendVarint(nil, v); string(got) != want || d.varint() != v || d.bad {
			t.Errorf("%d is %q, want %q", v, got, want)
		}
	}
}

func TestEveryKindOfRecord(t *testing.T) {
	for _, f := range []object.Format{object.SHA1, object.SHA256} {
		h := head(f, 4096, 7)
		first := blk(h, "r",
			rec(0, "HEAD", 3, "\x00\x0crefs/heads/a"),
			rec(0, "refs/heads/a", 1, "\x00"+raw(f, "a")),
			rec(11, "b", 0, "\x00"),
			rec(5, "tags/v1", 2, "\x00"+raw(f, "b")+raw(f, "c")))
		logs := blk("", "g", logRec(f, "refs/heads/a", 7, "moved"))
		tail := foot(h, 0, 0, 0, len(first), 0)
		all := []refs.Ref{
			{Name: "HEAD", Target: "refs/heads/a"},
			{Name: "refs/heads/a", ID: oid(f, "a")},
			{Name: "refs/heads/b"},
			{Name: "refs/tags/v1", ID: oid(f, "b"), Peeled: oid(f, "c")},
		}
		entry := refs.LogEntry{Name: "refs/heads/a", Old: oid(f, "a"), New: oid(f, "b"), Who: object.ParseSignature("N <e@x> 1000 -0130"), Message: "moved"}

		var out bytes.Buffer
		w, m := newWriter(&out, header{format: f, blockSize: 4096, min: 7, max: 7}), parse(t, f, first+logs+tail)
		for _, want := range all {
			check(t, w.add(blockRef, refRecord(want, 7)))
			if got, found, err := m.get(want.Name); err != nil || got != want || found == (want.Name == "refs/heads/b") {
				t.Errorf("read %v, %v, %v; want %v", got, found, err, want)
			}
		}
		check(t, errors.Join(w.add(blockLog, logRecord(f, entry, 7)), w.close()))
		if got := out.String(); !strings.HasPrefix(got, first+logs[:4]) || !strings.HasSuffix(got, tail) {
			t.Errorf("wrote\n%q\nwant\n%q", got, first+logs+tail)
		}
		for _, m := range []merged{m, parse(t, f, out.String())} {
			var got []string
			for r, err := range m.scan(t.Context(), blockLog, "") {
				check(t, err)
				got = append(got, fmt.Sprint(r.logEntry(f)))
			}
			if !slices.Equal(got, []string{fmt.Sprint(entry)}) {
				t.Errorf("the log is %v, want %v", got, entry)
			}
		}
	}
}

// indexed has every section. Each of four refs has a block, below two levels of
// index whose root takes two blocks, as git's may.
func indexed(blockSize int) string {
	f := object.SHA1
	h, file := head(f, blockSize, 1), ""
	add := func(typ string, records ...string) int {
		start, header := len(file), ""
		if start == 0 {
			header = h
		}
		b := blk(header, typ, records...)
		if file += b; typ != "g" {
			file += strings.Repeat("\x00", max(blockSize-len(b), 0))
		}
		return start
	}
	points := func(key string, at int) string { return rec(0, key, 0, vint(at)) }
	var leaves []string
	for _, name := range []string{"refs/b", "refs/d", "refs/f", "refs/h"} {
		leaves = append(leaves, points(name, add("r", rec(0, name, 1, "\x00"+raw(f, "a")))))
	}
	left, right := add("i", leaves[:2]...), add("i", leaves[2:]...)
	root := add("i", points("refs/d", left))
	add("i", points("refs/h", right))
	objects := add("o", rec(0, "aa", 1, vint(0)))
	objectIndex := add("i", points("aa", objects))
	one, two := add("g", logRec(f, "refs/b", 1, "x")), add("g", logRec(f, "refs/f", 1, "y"))
	logIndex := add("i", points("refs/b\x00"+u64(^1), one), points("refs/f\x00"+u64(^1), two))
	return file + foot(h, root, objects<<5|2, objectIndex, one, logIndex)
}

func TestLayouts(t *testing.T) {
	f := object.SHA1
	h := head(f, 0, 1)
	names, logged := []string{"refs/b", "refs/d", "refs/f", "refs/h"}, []string{"refs/b", "refs/f"}
	for name, c := range map[string]struct {
		file       string
		refs, logs []string
	}{
		"aligned":   {indexed(100), names, logged},
		"unaligned": {indexed(0), names, logged},
		"empty":     {h + foot(h, 0, 0, 0, 0, 0), nil, nil},
		"only logs": {blk(h, "g", logRec(f, "refs/b", 1, "x")) + blk("", "g", logRec(f, "refs/f", 1, "y")) + foot(h, 0, 0, 0, 0, 0), nil, logged},
	} {
		m := parse(t, f, c.file)
		for _, prefix := range []string{"", "refs/a", "refs/b", "refs/c", "refs/d", "refs/e", "refs/f", "refs/h", "refs/z"} {
			for typ, all := range map[byte][]string{blockRef: c.refs, blockLog: c.logs} {
				want := slices.DeleteFunc(slices.Clone(all), func(key string) bool { return !strings.HasPrefix(key, prefix) })
				if got := keys(t, m, typ, prefix); !slices.Equal(got, want) {
					t.Errorf("%s: %c records at %q are %v, want %v", name, typ, prefix, got, want)
				}
			}
		}
	}
}

func TestWriterAlignsAndIndexes(t *testing.T) {
	const size, count = 256, 3000
	f := object.SHA1
	name := func(i int) string { return fmt.Sprintf("refs/%04d", i) }
	var out bytes.Buffer
	w := newWriter(&out, header{format: f, blockSize: size, min: 1, max: 1})
	for i := range count {
		check(t, w.add(blockRef, refRecord(refs.Ref{Name: name(i), ID: oid(f, "a")}, 1)))
	}
	for i := range count {
		check(t, w.add(blockLog, logRecord(f, refs.LogEntry{Name: name(i), New: oid(f, "a")}, 1)))
	}
	check(t, w.close())
	m := parse(t, f, out.String())
	types := ""
	for at := size; at < int(m[0].logs.start); at += size {
		types += string(m[0].data[at])
	}
	if index := strings.TrimLeft(types, "r"); len(index) < 3 || strings.Trim(index, "i") != "" || int(m[0].refs.index) != len(types)*size {
		t.Errorf("the blocks are %s, with the root at %d", types, m[0].refs.index)
	}
	for i := range count {
		if _, found, err := m.get(name(i)); !found || len(keys(t, m, blockLog, name(i))) != 1 {
			t.Fatalf("%s is missing: %v", name(i), err)
		}
	}
	if len(keys(t, m, blockRef, "")) != count || len(keys(t, m, blockLog, "")) != count {
		t.Error("a scan misses records")
	}
}

// readAll uses every reader, and returns the first error.
func readAll(t *testing.T, data []byte) error {
	table, err := parseTable("test", object.SHA1, data)
	if err != nil {
		return err
	}
	v := view{shared: merged{table}}
	_, _, getErr := v.shared.get("refs/f")
	_, rootsErr := v.roots(t.Context())
	return errors.Join(getErr, rootsErr, v.shared.write(t.Context(), io.Discard, mergeOptions{}))
}

func TestDamage(t *testing.T) {
	good := []byte(indexed(100))
	check(t, readAll(t, good))
	for i := range good {
		if err := readAll(t, good[:i]); !errors.Is(err, object.ErrCorrupt) {
			t.Errorf("cut to %d bytes: %v", i, err)
		}
		// The format has no checksum of a ref block, so only some damage shows.
		bad := bytes.Clone(good)
		bad[i] ^= 0xff
		if err := readAll(t, bad); !errors.Is(err, object.ErrCorrupt) && (err != nil || i < 24 || i >= len(good)-68) {
			t.Errorf("with byte %d flipped: %v", i, err)
		}
	}
}

func FuzzTable(f *testing.F) {
	f.Add([]byte(indexed(100)))
	f.Add([]byte(indexed(0)))
	f.Fuzz(func(t *testing.T, data []byte) {
		if n := len(data); n >= 68 { // Let a changed footer through.
			binary.BigEndian.PutUint32(data[n-4:], crc32.ChecksumIEEE(data[n-68:n-4]))
		}
		if err := readAll(t, data); errors.Is(err, refs.ErrNotFound) {
			t.Error(err)
		}
	})
}
