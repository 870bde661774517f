package wire_test

import (
	"io/fs"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/fstest"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

// histories holds, by flags, the files of a work tree and of its bare copy.
// Most tests need both, and copying costs far less than running git.
var histories = struct {
	sync.Mutex
	files map[string][2]fs.FS
}{files: map[string][2]fs.FS{}}

// historyAndBare returns a new [gittest.History], and a bare copy of it at dir.
func historyAndBare(t *testing.T, dir string, initFlags ...string) (work, bare *gittest.Repo) {
	t.Helper()
	work, bare = gittest.At(t, t.TempDir()), gittest.At(t, dir)
	for i, files := range historyFiles(t, initFlags) {
		if err := os.CopyFS([]string{work.Dir, bare.Dir}[i], files); err != nil {
			t.Fatal(err)
		}
	}
	return work, bare
}

func historyFiles(t *testing.T, initFlags []string) [2]fs.FS {
	histories.Lock()
	defer histories.Unlock()
	key := strings.Join(initFlags, " ")
	if _, made := histories.files[key]; !made {
		work := gittest.History(t, initFlags...)
		histories.files[key] = [2]fs.FS{inMemory(t, work.Dir), inMemory(t, work.Bare().Dir)}
	}
	return histories.files[key]
}

func inMemory(t *testing.T, dir string) fs.FS {
	disk, files := os.DirFS(dir), fstest.MapFS{}
	err := fs.WalkDir(disk, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		file := &fstest.MapFile{Mode: entry.Type()}
		if files[name] = file; file.Mode == fs.ModeSymlink {
			var target string
			target, err = fs.ReadLink(disk, name)
			file.Data = []byte(target)
		} else if !entry.IsDir() {
			file.Data, err = fs.ReadFile(disk, name)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return files
}
