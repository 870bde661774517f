package pack

import (
	"bytes"
	"io/fs"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// watchedFS tells a function of each call that changes files or reads them
// back, and fails the call if that does.
type watchedFS struct {
	vfs.FS
	call func(op, name string) error
}

type watchedFile struct {
	vfs.File
	call func(op, name string) error
}

func (w watchedFS) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	if err := w.call("open", name); err != nil {
		return nil, err
	}
	f, err := w.FS.OpenFile(name, flag, perm)
	return watchedFile{f, w.call}, err
}

func (w watchedFS) Rename(from, to string) error {
	if err := w.call("rename", to); err != nil {
		return err
	}
	return w.FS.Rename(from, to)
}

func (w watchedFS) SyncDir(name string) error { return w.call("syncdir", name) }
func (w watchedFile) Sync() error             { return w.call("sync", w.Name()) }

func (w watchedFile) do(op string, p []byte, run func([]byte) (int, error)) (int, error) {
	if err := w.call(op, w.Name()); err != nil {
		return 0, err
	}
	return run(p)
}

func (w watchedFile) Write(p []byte) (int, error) { return w.do("write", p, w.File.Write) }

func (w watchedFile) WriteAt(p []byte, off int64) (int, error) {
	return w.do("write", p, func(p []byte) (int, error) { return w.File.WriteAt(p, off) })
}

func (w watchedFile) ReadAt(p []byte, off int64) (int, error) {
	return w.do("read", p, func(p []byte) (int, error) { return w.File.ReadAt(p, off) })
}

func twoDirs(t *testing.T) vfs.FS {
	mem := vfs.NewMem()
	noError(t, mem.Mkdir("/in", 0o777))
	noError(t, mem.Mkdir("/pack", 0o777))
	return mem
}

func TestPublishSyncsBeforeItNames(t *testing.T) {
	var calls []string
	ctx, fsys := t.Context(), watchedFS{twoDirs(t), func(op, name string) error {
		if op != "open" {
			calls = append(calls, op+filepath.Ext(name))
		}
		return nil
	}}
	s, err := Ingest(ctx, bytes.NewReader(smallChain(t, minRevObjects)[".pack"]), object.SHA1, "/in", vfs.On(fsys, &IndexOptions{}))
	if noError(t, err); strings.Contains(strings.Join(calls, " "), "read") {
		t.Errorf("Ingest read back what it had inflated: %s", calls)
	}
	calls = nil
	noError(t, s.Publish(ctx, vfs.On(fsys, OpenDir(ctx, "/pack")), Upload{Name: s.Name + ".keep", Content: strings.NewReader("")}))
	const want = "sync rename.keep sync.pack rename.pack sync.rev rename.rev syncdir sync.idx rename.idx syncdir"
	if got := strings.Join(calls, " "); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	wantError(t, s.Publish(ctx, NewMemory()), nil, "no longer staged")
}

func TestPublishWhereStagedKeepsThePack(t *testing.T) {
	ctx, dir := t.Context(), t.TempDir()
	s, err := Ingest(ctx, bytes.NewReader(smallChain(t, 1)[".pack"]), object.SHA1, dir, nil)
	noError(t, err)
	noError(t, s.Publish(ctx, OpenDir(ctx, dir)))
	s.Discard()
	noError(t, openFixture(t, OpenDir(ctx, dir), s.Name, object.SHA1, nil).Verify(ctx))
}

func TestEveryFileCallMayFail(t *testing.T) {
	var h handPack
	h.chain(h.ref(idOfBlob("base"), splice(4, 4, " and more")), 13, 1)
	for n, left := 1, 0; left <= 0; n++ {
		mem := twoDirs(t)
		var failed string
		left = n
		ctx, fsys := t.Context(), watchedFS{mem, func(op, _ string) error {
			if left--; left == 0 {
				failed = op
				return syscall.ENOSPC
			}
			return nil
		}}
		s, err := Ingest(ctx, bytes.NewReader(h.bytes()), object.SHA1, "/in", vfs.On(fsys, &IndexOptions{Base: blobSource("base")}))
		if err == nil {
			err = s.Publish(ctx, vfs.On(fsys, OpenDir(ctx, "/pack")))
		}
		if litter, _ := mem.ReadDir("/in"); len(litter) > 0 {
			t.Errorf("call %d: left %v", n, litter)
		}
		if err != nil || failed != "" && failed != "rename" { // A file that cannot be moved is copied.
			wantError(t, err, syscall.ENOSPC, "")
		} else {
			noError(t, readEveryWay(t, openFixture(t, vfs.On(mem, OpenDir(ctx, "/pack")), s.Name, object.SHA1, nil)))
		}
	}
}

func TestDirIgnoresLitter(t *testing.T) {
	mem := twoDirs(t)
	for _, name := range []string{"tmp_pack_abc", ".tmp-1-pack-a.pack", "pack-a.pack"} {
		noError(t, vfs.WriteFile(mem, "/pack/"+name, nil, 0o666))
	}
	noError(t, mem.Mkdir("/pack/old", 0o777))
	if got, err := vfs.On(mem, OpenDir(t.Context(), "/pack")).List(t.Context()); err != nil || len(got) != 1 || got[0].Name != "pack-a.pack" {
		t.Errorf("List = %v, %v", got, err)
	}
}
