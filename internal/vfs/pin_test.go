package vfs

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"
)

func succeed(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// fillDir makes a directory with the file "a".
func fillDir(t *testing.T, fsys FS, dir string) {
	t.Helper()
	succeed(t, MkdirAll(fsys, dir), WriteFile(fsys, filepath.Join(dir, "a"), nil, 0o666))
}

func pinFilled(t *testing.T, fsys FS) (p *Pinned, dir string) {
	t.Helper()
	dir = filepath.Join(t.TempDir(), "parent", "repo")
	fillDir(t, fsys, dir)
	p, err := Pin(fsys, dir)
	succeed(t, err)
	t.Cleanup(p.Close)
	return p, dir
}

func everyChange(fsys FS, dir string) []error {
	in := func(name string) string { return filepath.Join(dir, name) }
	return []error{
		WriteFile(fsys, in("new"), nil, 0o666), MkdirAll(fsys, in("sub")), fsys.Chtimes(in("a"), time.Unix(1, 0)),
		fsys.Link(in("a"), in("b")), fsys.Rename(in("b"), in("c")), fsys.Remove(in("a")), fsys.SyncDir(dir),
	}
}

func TestPinnedRefusesChangesAfterAMove(t *testing.T) {
	moves := map[string]func(t *testing.T, fsys FS, dir string){
		"renamed":        func(t *testing.T, fsys FS, dir string) { succeed(t, fsys.Rename(dir, dir+".old")) },
		"parent deleted": func(t *testing.T, fsys FS, dir string) { succeed(t, RemoveAll(fsys, filepath.Dir(dir))) },
		"replaced": func(t *testing.T, fsys FS, dir string) {
			succeed(t, RemoveAll(fsys, dir))
			fillDir(t, fsys, dir)
		},
	}
	for name, move := range moves {
		for _, fsys := range []FS{OS{}, NewMem()} {
			p, dir := pinFilled(t, fsys)
			shared := Share(p, Sharing{Mode: 0o660})
			succeed(t, everyChange(shared, dir)...)
			move(t, fsys, dir)
			for i, err := range everyChange(shared, dir) {
				if !errors.Is(err, ErrMoved) || Absent(err) {
					t.Errorf("%s, %T: change %d: %v", name, fsys, i, err)
				}
			}
			if _, err := fsys.Stat(filepath.Dir(dir)); name == "parent deleted" && err == nil {
				t.Errorf("%T: the parent was made again", fsys)
			}
			fillDir(t, p, t.TempDir())
		}
	}
}

func TestChangeThatRacesWithAReplacementSparesTheSuccessor(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("no directory is held open here")
	}
	p, dir := pinFilled(t, OS{})
	file := filepath.Join(dir, "a")
	succeed(t, p.change(func(c changer) error {
		succeed(t, os.Rename(dir, dir+".old"))
		fillDir(t, OS{}, dir)
		return errors.Join(c.Rename(file, file+".lock"), c.Link(file+".lock", file), c.Remove(file))
	}, file))
	succeed(t, RemoveOwn(p, file+".lock"))
	if entries, _ := os.ReadDir(dir); len(entries) != 1 || entries[0].Name() != "a" {
		t.Errorf("the successor holds %v", entries)
	}
	if entries, _ := os.ReadDir(dir + ".old"); len(entries) != 0 {
		t.Errorf("the original holds %v", entries)
	}
}

func TestPinnedFollowsLinksAndOutlivesClose(t *testing.T) {
	p, dir := pinFilled(t, OS{})
	outside, link := t.TempDir(), filepath.Join(dir, "objects")
	if err := os.Symlink(outside, link); err != nil {
		t.Skip(err)
	}
	fillDir(t, p, link)
	succeed(t, everyChange(p, link)...)
	_, err := os.Stat(filepath.Join(outside, "c"))
	succeed(t, err)
	p.Close()
	succeed(t, everyChange(p, dir)...)
}
