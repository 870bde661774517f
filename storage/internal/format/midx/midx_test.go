package midx

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/chunkfile"
)

type listed struct {
	id     object.ID
	offset int64
}

type list []listed

func (l list) Len() int             { return len(l) }
func (l list) ID(pos int) object.ID { return l[pos].id }
func (l list) Offset(pos int) int64 { return l[pos].offset }

func readFile(t testing.TB, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func written(t testing.TB, f object.Format, packs []Pack) []byte {
	var out bytes.Buffer
	checksum, err := Write(&out, f, packs)
	if err != nil || !bytes.HasSuffix(out.Bytes(), checksum.Bytes()) {
		t.Fatal(checksum, err)
	}
	return out.Bytes()
}

// checkIndex checks that each object is found in the first pack that has it.
func checkIndex(t *testing.T, f object.Format, data []byte, packs []Pack) {
	t.Helper()
	m, err := Parse(f, data)
	if err != nil {
		t.Fatal(err)
	}
	order, ok := m.Order()
	if !ok || m.Verify() != nil || m.Packs()[order.Preferred()] != packs[0].Name {
		t.Fatalf("no order, a wrong checksum or a wrong preferred pack")
	}
	seen := map[object.ID]bool{}
	for _, p := range packs {
		number, before := slices.Index(m.Packs(), p.Name), len(seen)
		first, end := order.Span(number)
		for _, o := range p.Index.(list) {
			if seen[o.id] {
				continue
			}
			seen[o.id] = true
			pos, ok := m.Find(o.id)
			pack, offset := m.Locate(pos)
			rank := order.Rank(pos)
			if !ok || m.ID(pos) != o.id || pack != number || offset != o.offset || order.Pos(rank) != pos || rank < first || rank >= end {
				t.Errorf("%s: found in pack %d at %d, with rank %d", o.id, pack, offset, rank)
			}
		}
		if end-first != len(seen)-before {
			t.Errorf("%s spans ranks %d to %d, but supplies %d", p.Name, first, end, len(seen)-before)
		}
	}
	if _, ok := m.Find(m.Checksum()); ok || m.Len() != len(seen) {
		t.Errorf("%d objects, want %d", m.Len(), len(seen))
	}
	if n := testing.AllocsPerRun(5, func() { pos, _ := m.Find(m.ID(0)); order.Rank(pos) }); n > 0 {
		t.Errorf("a lookup allocates %v times", n)
	}
}

func TestAgainstGit(t *testing.T) {
	for _, f := range []object.Format{object.SHA1, object.SHA256} {
		repo := gittest.History(t, "--object-format="+f.String()).Bare()
		dir := repo.Path("objects/pack")
		whole, _ := filepath.Glob(filepath.Join(dir, "*.idx"))
		var packs []Pack
		for _, revs := range []string{"main~3\n^side\n", "side\n", ""} {
			name := strings.TrimSuffix(filepath.Base(whole[0]), ".idx")
			if revs != "" {
				name = "pack-" + strings.TrimSpace(string(repo.Pipe([]byte(revs), "pack-objects", "-q", "--revs", filepath.Join(dir, "pack"))))
			}
			var objects list
			for line := range strings.Lines(string(repo.Pipe(readFile(t, filepath.Join(dir, name+".idx")), "show-index"))) {
				fields := strings.Fields(line)
				offset, _ := strconv.ParseInt(fields[0], 10, 64)
				id, _ := f.ParseID(fields[1])
				objects = append(objects, listed{id, offset})
			}
			packs = append(packs, Pack{name, objects})
		}
		// Of packs that are not preferred, git takes the newest.
		info, _ := os.Stat(whole[0])
		if err := os.Chtimes(strings.TrimSuffix(whole[0], "idx")+"pack", info.ModTime(), info.ModTime().AddDate(0, 0, -1)); err != nil {
			t.Fatal(err)
		}
		ours := written(t, f, packs)
		repo.Write("objects/pack/multi-pack-index", string(ours))
		repo.Git("multi-pack-index", "verify")
		repo.Fsck()
		checkIndex(t, f, ours, packs)

		if err := os.Remove(filepath.Join(dir, "multi-pack-index")); err != nil {
			t.Fatal(err)
		}
		repo.Git("multi-pack-index", "write", "--bitmap", "--preferred-pack="+packs[0].Name+".pack")
		gits := readFile(t, filepath.Join(dir, "multi-pack-index"))
		checkIndex(t, f, gits, packs)
		a, _ := chunkfile.Parse(kind(), f, ours)
		b, _ := chunkfile.Parse(kind(), f, gits)
		for _, id := range []string{"PNAM", "OIDF", "OIDL", "OOFF", "RIDX"} {
			if !bytes.Equal(a.Chunk(id), b.Chunk(id)) {
				t.Errorf("%s: %s differs from git's", f, id)
			}
		}
	}
}

func madeUp(offsets ...int64) []Pack {
	var objects list
	for i, offset := range offsets {
		objects = append(objects, listed{object.SHA1.ID(bytes.Repeat([]byte{byte(i + 1)}, 20)), offset})
	}
	return []Pack{{"pack-b", objects[1:]}, {"pack-c", list{}}, {"pack-a", objects[:1]}}
}

func TestLargeOffsets(t *testing.T) {
	for largest, rows := range map[int64]int{1<<32 - 1: 0, 1 << 40: 2} {
		packs := madeUp(12, 1<<31, largest, 1<<31-1)
		data := written(t, object.SHA1, packs)
		checkIndex(t, object.SHA1, data, packs)
		if m, _ := Parse(object.SHA1, data); len(m.large) != 8*rows {
			t.Errorf("up to %d: LOFF has %d bytes", largest, len(m.large))
		}
		repo := gittest.Init(t, "--bare")
		for _, p := range packs {
			writeHollowPack(repo, p)
		}
		repo.Write("objects/pack/multi-pack-index", string(data))
		repo.Git("multi-pack-index", "verify")
	}
}

// writeHollowPack writes an index, and a pack with nothing between its header
// and its trailer, which is all that git's verifier looks at.
func writeHollowPack(repo *gittest.Repo, p Pack) {
	be, n, trailer := binary.BigEndian, p.Index.Len(), gittest.Noise(1, 20)
	index := []byte("\xfftOc\x00\x00\x00\x02")
	for _, c := range chunkfile.IDChunks(object.SHA1, n, p.Index.ID) {
		for i := range c.Rows {
			index = c.Row(index, i)
		}
	}
	index = append(index, make([]byte, 4*n)...)
	var large []byte
	for pos := range n {
		offset := uint64(p.Index.Offset(pos))
		if offset >= largeBit {
			offset, large = largeBit|uint64(len(large)/8), be.AppendUint64(large, offset)
		}
		index = be.AppendUint32(index, uint32(offset))
	}
	repo.Write("objects/pack/"+p.Name+".idx", string(slices.Concat(index, large, trailer, trailer)))
	repo.Write("objects/pack/"+p.Name+".pack", string(be.AppendUint32([]byte("PACK\x00\x00\x00\x02"), uint32(n)))+string(trailer))
}

func TestNewerGit(t *testing.T) {
	packs := madeUp(12, 30, 20)
	file, _ := chunkfile.Parse(kind(), object.SHA1, written(t, object.SHA1, packs))
	chunks := []chunkfile.Chunk{chunkfile.Bytes("BTMP", make([]byte, 8*len(packs)))}
	for _, id := range []string{"PNAM", "OIDF", "OIDL", "OOFF", "RIDX"} {
		chunks = append(chunks, chunkfile.Bytes(id, file.Chunk(id)))
	}
	var out bytes.Buffer
	if _, err := chunkfile.Write(&out, kind(), object.SHA1, file.Extra, chunks); err != nil {
		t.Fatal(err)
	}
	body, sum := out.Bytes()[:out.Len()-20], object.SHA1.NewChecksum()
	body[4] = 2
	sum.Write(body)
	checkIndex(t, object.SHA1, sum.Sum(body), packs)
	if _, err := Parse(object.SHA256, out.Bytes()); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("with another hash: %v", err)
	}
}

// exercise calls everything on an index that parses.
func exercise(t *testing.T, data []byte) error {
	m, err := Parse(object.SHA1, data)
	if err != nil {
		return err
	}
	for pos := range m.Len() {
		m.Find(m.ID(pos))
		pack, offset := m.Locate(pos)
		if pack >= len(m.Packs()) || offset < 0 {
			t.Errorf("object %d is in pack %d at %d", pos, pack, offset)
		}
		if order, ok := m.Order(); ok {
			m.ID(order.Pos(order.Rank(pos)))
			order.Span(pack)
		}
	}
	return m.Verify()
}

func TestDamage(t *testing.T) {
	good := written(t, object.SHA1, madeUp(12, 1<<40, 20))
	for i := range good {
		for _, bit := range []byte{1, 4, 0x80} {
			data := slices.Clone(good)
			data[i] ^= bit
			for _, data := range [][]byte{data, good[:i:i]} {
				if err := exercise(t, data); !errors.Is(err, object.ErrCorrupt) && !errors.Is(err, errors.ErrUnsupported) {
					t.Fatalf("byte %d: got %v", i, err)
				}
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	git := gittest.Init(f)
	for _, content := range []string{"one pack", "another"} {
		git.Commit(map[string]string{"a": content})
		git.Git("repack", "-qd")
	}
	git.Git("multi-pack-index", "write", "--bitmap")
	f.Add(readFile(f, git.Path(".git/objects/pack/multi-pack-index")))
	f.Add(written(f, object.SHA1, madeUp(12, 1<<40, 20)))
	f.Fuzz(func(t *testing.T, data []byte) { _ = exercise(t, data) })
}
