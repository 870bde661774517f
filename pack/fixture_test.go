package pack

import (
	"bytes"
	"compress/zlib"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
)

func noError(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err, kind error, text string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want %v with %q", err, kind, text)
	}
}

func fileBytes(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	noError(t, err)
	return data
}

func bothFormats(t *testing.T, test func(*testing.T, object.Format, *gittest.Repo)) {
	for _, f := range []object.Format{object.SHA1, object.SHA256} {
		t.Run(f.String(), func(t *testing.T) { test(t, f, gittest.History(t, "--object-format="+f.String())) })
	}
}

// allocated returns how many bytes a function allocates.
func allocated(run func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	run()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

// packFiles is a pack and its indexes, by extension. As a Store it serves
// those very bytes under any name, so a test can damage them at any time.
type packFiles map[string][]byte

// gitIndexes has git index a pack.
func gitIndexes(t testing.TB, repo *gittest.Repo, data []byte, flags ...string) packFiles {
	t.Helper()
	path := filepath.Join(t.TempDir(), "p")
	noError(t, os.WriteFile(path+".pack", data, 0o666))
	repo.Git(append(append([]string{"index-pack", "--rev-index"}, flags...), path+".pack")...)
	return packFiles{".pack": data, ".idx": fileBytes(t, path+".idx"), ".rev": fileBytes(t, path+".rev")}
}

func gitPacks(repo *gittest.Repo, flags ...string) []byte {
	return repo.Pipe(nil, append([]string{"pack-objects", "--all", "--stdout", "-q"}, flags...)...)
}

type fixtureStore struct {
	Store
	files packFiles
	reads *atomic.Int64 // If set, the pack cannot be mapped, and its reads are counted.
}

func (s fixtureStore) Open(_ context.Context, name string) (File, error) {
	data, ok := s.files[filepath.Ext(name)]
	if !ok {
		return nil, os.ErrNotExist
	} else if s.reads != nil && filepath.Ext(name) == ".pack" {
		return remoteFile{&sliceFile{data: data}, s.reads}, nil
	}
	return &sliceFile{data: data}, nil
}

type remoteFile struct {
	File
	reads *atomic.Int64
}

func (remoteFile) Map() ([]byte, error) { return nil, errors.ErrUnsupported }

func (f remoteFile) ReadAt(p []byte, off int64) (int, error) {
	f.reads.Add(1)
	return f.File.ReadAt(p, off)
}

func (files packFiles) open(t testing.TB, f object.Format, opts *Options) *Pack {
	t.Helper()
	return openFixture(t, fixtureStore{files: files}, "pack-test", f, opts)
}

func openFixture(t testing.TB, s Store, name string, f object.Format, opts *Options) *Pack {
	t.Helper()
	p, err := Open(t.Context(), s, name, f, opts)
	noError(t, err)
	t.Cleanup(func() { noError(t, p.Close()) })
	return p
}

// ingested runs Ingest, and checks that a failure leaves nothing behind.
func ingested(t testing.TB, f object.Format, data []byte, opts *IndexOptions) (packFiles, error) {
	t.Helper()
	dir, files := t.TempDir(), packFiles{}
	s, err := Ingest(t.Context(), bytes.NewReader(data), f, dir, opts)
	names, _ := filepath.Glob(filepath.Join(dir, "*"))
	for _, name := range names {
		if err != nil || !strings.HasPrefix(filepath.Base(name), s.Name+".") {
			t.Errorf("%s was left behind", name)
		}
		files[filepath.Ext(name)] = fileBytes(t, name)
	}
	return files, err
}

// handPack builds SHA-1 packs that git would not.
type handPack struct {
	entries []byte
	offsets []int64
}

var handZlib = sync.Pool{New: func() any { w, _ := zlib.NewWriterLevel(nil, zlib.BestSpeed); return w }}

func (h *handPack) add(kind object.Type, base, data []byte) int {
	h.offsets = append(h.offsets, packHeaderSize+int64(len(h.entries)))
	buf := bytes.NewBuffer(append(appendEntryHeader(h.entries, kind, int64(len(data))), base...))
	z := handZlib.Get().(*zlib.Writer)
	defer handZlib.Put(z)
	z.Reset(buf)
	_, _ = z.Write(data)
	_ = z.Close()
	h.entries = buf.Bytes()
	return len(h.offsets) - 1
}

func (h *handPack) blob(data []byte) int { return h.add(object.TypeBlob, nil, data) }

func (h *handPack) ofs(base int, delta []byte) int {
	return h.add(kindOfsDelta, appendDistance(nil, packHeaderSize+int64(len(h.entries))-h.offsets[base]), delta)
}

func (h *handPack) ref(base object.ID, delta []byte) int {
	return h.add(kindRefDelta, base.Bytes(), delta)
}

// chain adds n deltas, each on the one before, that keep the size of a base.
func (h *handPack) chain(base, size, n int) int {
	for range n {
		tag := fmt.Sprintf("%08d", len(h.offsets))
		base = h.ofs(base, splice(size, size-len(tag), tag))
	}
	return base
}

func (h *handPack) bytes() []byte {
	return withTrailer(append(appendPackHeader(nil, uint32(len(h.offsets))), h.entries...))
}

func withTrailer(b []byte) []byte {
	sum := object.SHA1.NewChecksum()
	sum.Write(b)
	return sum.Sum(b[:len(b):len(b)])
}

// splice returns a delta that keeps the start of a base, and adds a short text.
func splice(baseSize, keep int, text string) []byte {
	d := binary.AppendUvarint(binary.AppendUvarint(nil, uint64(baseSize)), uint64(keep+len(text)))
	for at := 0; at < keep; at += 1 << 23 {
		d = binary.LittleEndian.AppendUint32(append(d, 0xff), uint32(at))
		d = binary.LittleEndian.AppendUint32(d, uint32(min(keep-at, 1<<23)))[:len(d)+3]
	}
	return append(append(d, byte(len(text))), text...)
}

func idOfBlob(data string) object.ID {
	id, _ := object.SHA1.Hash(object.TypeBlob, []byte(data))
	return id
}

// blobSource is an IndexOptions.Base that has some blobs.
func blobSource(blobs ...string) func(context.Context, object.ID) (*object.Reader, error) {
	return func(_ context.Context, id object.ID) (*object.Reader, error) {
		for _, b := range blobs {
			if idOfBlob(b) == id {
				info := object.Info{ID: id, Type: object.TypeBlob, Size: int64(len(b))}
				return &object.Reader{Info: info, ReadCloser: io.NopCloser(strings.NewReader(b))}, nil
			}
		}
		return nil, &object.NotFoundError{ID: id}
	}
}

// readEveryWay reads every object in every way. It ends the test if anything
// wrong is given as good, and returns the errors that the pack reported.
func readEveryWay(t testing.TB, p *Pack) (errs error) {
	t.Helper()
	ctx := t.Context()
	check := func(info object.Info, r io.Reader) error {
		h := p.format.NewHasher(info.Type, info.Size)
		n, err := io.Copy(h, r)
		if id, _ := h.Sum(); (err == nil || n == info.Size && n > 0) && id != info.ID {
			t.Errorf("%v was given content that hashes to %s", info, id)
		}
		return err
	}
	seen := map[object.ID]object.Info{}
	errs = p.Each(ctx, func(info object.Info, r io.Reader) error {
		seen[info.ID] = info
		return check(info, r)
	})
	listed := errs == nil
	for pos := range p.Len() {
		id := p.Index().ID(pos)
		if _, ok := seen[id]; listed && !ok {
			t.Errorf("Each left out %s", id)
		}
		info, statErr := p.Stat(ctx, pos)
		r, readErr := p.Read(ctx, pos)
		if readErr == nil {
			if readErr = errors.Join(check(r.Info, r), r.Close()); readErr == nil && statErr == nil && info != r.Info {
				t.Errorf("Stat = %v, but Read has %v", info, r.Info)
			}
		}
		typ, data, err := p.Bytes(ctx, pos)
		if err == nil {
			err = check(object.Info{ID: id, Type: typ, Size: int64(len(data))}, bytes.NewReader(data))
		}
		errs = errors.Join(errs, statErr, readErr, err)
	}
	return errs
}
