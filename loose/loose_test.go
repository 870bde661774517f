package loose

import (
	"bytes"
	"compress/zlib"
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func put(t *testing.T, s *Store, content []byte) object.ID {
	t.Helper()
	id, err := s.Write(t.Context(), object.TypeBlob, int64(len(content)), bytes.NewReader(content))
	must(t, err)
	return id
}

func get(t *testing.T, s *Store, id object.ID) ([]byte, error) {
	r, err := s.Read(t.Context(), id)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(r)
}

func list(t *testing.T, s *Store, prefix string) (ids []string) {
	t.Helper()
	for id, err := range s.List(t.Context(), prefix) {
		must(t, err)
		ids = append(ids, id.String())
	}
	return ids
}

func deflate(raw string) []byte {
	var b bytes.Buffer
	z := zlib.NewWriter(&b)
	_, _ = z.Write([]byte(raw))
	_ = z.Close()
	return b.Bytes()
}

func TestWithGit(t *testing.T) {
	for _, f := range []object.Format{object.SHA1, object.SHA256} {
		r := gittest.Init(t, "--object-format="+f.String())
		s := Open(t.Context(), r.Path(".git/objects"), f)
		for i, size := range []int{0, 1, 32<<10 - 11, chunkSize, chunkSize + 1, 3 * chunkSize} {
			ours := gittest.Noise(byte(i), size)
			if got := r.Pipe(nil, "cat-file", "blob", put(t, s, ours).String()); !bytes.Equal(got, ours) {
				t.Errorf("git reads other content for %d bytes", size)
			}
			theirs := strings.Repeat("text\n", size)[:size]
			id, err := f.ParseID(r.Literally("blob", theirs))
			must(t, err)
			if got, err := get(t, s, id); err != nil || string(got) != theirs {
				t.Errorf("reading git's %d bytes: %v", size, err)
			}
			if info, err := s.Stat(t.Context(), id); err != nil || info != (object.Info{ID: id, Type: object.TypeBlob, Size: int64(size)}) {
				t.Errorf("Stat of %d bytes = %v, %v", size, info, err)
			}
		}
		r.Commit(map[string]string{"a": "a"})
		r.Fsck()
		all := r.Objects()
		for _, litter := range []string{"tmp_obj_1", "fe", "ab/tmp_obj_2", "ab/abc", "cd/" + all[0][2:] + "/x", "zz/" + all[0][2:]} {
			r.Write(".git/objects/"+litter, "")
		}
		for _, n := range []int{0, 1, 2, 3, len(all[3])} {
			prefix := all[3][:n]
			want := slices.DeleteFunc(slices.Clone(all), func(id string) bool { return !strings.HasPrefix(id, prefix) })
			if got := list(t, s, strings.ToUpper(prefix)); !slices.Equal(got, want) {
				t.Errorf("List(%q) = %v, want %v", prefix, got, want)
			}
		}
	}
}

func TestAbsent(t *testing.T) {
	ctx := t.Context()
	s := vfs.On(vfs.NewMem(), Open(ctx, "a/objects", object.SHA1))
	if ids := list(t, s, ""); ids != nil {
		t.Errorf("a new store has %v", ids)
	}
	id := put(t, s, []byte("x"))
	if has, err := s.Has(t.Context(), id); !has || err != nil {
		t.Errorf("Has = %v, %v", has, err)
	}
	must(t, s.Delete(ctx, id))
	must(t, s.Delete(ctx, id))
	has, hasErr := s.Has(t.Context(), id)
	_, statErr := s.Stat(ctx, id)
	_, readErr := s.Read(ctx, id)
	if has || hasErr != nil || !errors.Is(statErr, object.ErrNotFound) || !errors.Is(readErr, object.ErrNotFound) {
		t.Errorf("after Delete: %v, %v, %v, %v", has, hasErr, statErr, readErr)
	}
}

func TestDamageIsReportedAndRepaired(t *testing.T) {
	mem := vfs.NewMem()
	s := vfs.On(mem, Open(t.Context(), "objects", object.SHA1))
	id := put(t, s, []byte("hello"))
	good := deflate("blob 5\x00hello")
	damaged := [][]byte{
		slices.Concat(good, []byte{0}),
		slices.Concat(good[:len(good)-1], []byte{^good[len(good)-1]}),
		[]byte("blob 5\x00hello"),
	}
	for n := range good {
		damaged = append(damaged, good[:n])
	}
	for _, raw := range []string{
		"blob 5\x00jello", "blob 4\x00hello", "blob 6\x00hello", "blob 05\x00hello", "blob +5\x00hello", "blob 0\x00hello",
		"blub 5\x00hello", "blob 5", "blob 9223372036854775807\x00hello", "blob 9223372036854775808\x00", strings.Repeat("x", 99),
	} {
		damaged = append(damaged, deflate(raw))
	}
	for _, data := range damaged {
		must(t, vfs.WriteFile(mem, s.Path(id), data, 0o444))
		if _, err := get(t, s, id); !errors.Is(err, object.ErrCorrupt) || !strings.Contains(err.Error(), s.Path(id)) {
			t.Errorf("reading %q: %v", data, err)
		}
		if has, _ := s.Has(t.Context(), id); has != (len(data) > 0) {
			t.Errorf("Has = %v for %q", has, data)
		}
		put(t, s, []byte("hello"))
		if got, err := get(t, s, id); err != nil || string(got) != "hello" {
			t.Errorf("after writing over %q: %q, %v", data, got, err)
		}
	}
}

func TestStatFindsALateHeader(t *testing.T) {
	mem := vfs.NewMem()
	s := vfs.On(mem, Open(t.Context(), "objects", object.SHA1))
	id := put(t, s, []byte("hello"))
	good, emptyBlock := deflate("blob 5\x00hello"), []byte("\x00\x00\x00\xff\xff")
	must(t, vfs.WriteFile(mem, s.Path(id), slices.Concat(good[:2], bytes.Repeat(emptyBlock, 200), good[2:]), 0o444))
	if info, err := s.Stat(t.Context(), id); err != nil || info.Size != 5 {
		t.Errorf("Stat = %v, %v", info, err)
	}
}

func TestFailureIsNotCorruption(t *testing.T) {
	good := deflate("blob 5\x00hello")
	for n := range len(good) + 1 {
		_, _, body, err := Decode(io.MultiReader(bytes.NewReader(good[:n]), iotest.ErrReader(errDisk)))
		if err == nil {
			_, err = io.ReadAll(body)
		}
		if !errors.Is(err, errDisk) || errors.Is(err, object.ErrCorrupt) {
			t.Errorf("failing after %d bytes: %v", n, err)
		}
	}
}

func TestReadStops(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	s := vfs.On(vfs.NewMem(), Open(ctx, "objects", object.SHA1))
	id := put(t, s, gittest.Noise(1, 1<<20))
	canceled, err := s.Read(ctx, id)
	must(t, err)
	defer canceled.Close()
	cancel()
	if _, err := io.ReadAll(canceled); !errors.Is(err, context.Canceled) {
		t.Errorf("after cancel: %v", err)
	}
	closed, err := s.Read(t.Context(), id)
	must(t, err)
	must(t, closed.Close())
	if n, err := closed.Read(make([]byte, 1)); n != 0 || !errors.Is(err, fs.ErrClosed) {
		t.Errorf("after Close: %d, %v", n, err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(deflate("blob 5\x00hello"))
	f.Add(deflate("tree 0\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		var n int64
		_, size, body, err := Decode(bytes.NewReader(data))
		if err == nil {
			defer body.Close()
			n, err = io.Copy(io.Discard, body)
		}
		if err == nil && n != size || err != nil && !errors.Is(err, object.ErrCorrupt) {
			t.Errorf("%d of %d bytes, %v", n, size, err)
		}
	})
}
