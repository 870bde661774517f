package reliability

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/gitkeel/gitkeel/internal/dirstore"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/loose"
)

// judge runs stock git's fsck, once on each state that git could tell apart.
type judge struct {
	seen sync.Map
	runs atomic.Int64
}

// fsck checks the image that a machine has started from.
func (j *judge) fsck(t *testing.T, m *machine, im vfstest.Image, store string) error {
	im = forGit(t, m, im, store)
	visible := slices.DeleteFunc(slices.Clone(im), func(e vfstest.Entry) bool {
		name, ext := strings.TrimSuffix(e.Path, path.Ext(e.Path)), path.Ext(e.Path)
		unindexed := strings.Contains(name, "/pack-") && !slices.ContainsFunc(im, func(e vfstest.Entry) bool { return e.Path == name+".idx" })
		return e.Mode.IsDir() || unindexed || strings.Contains(name, "tmp_") || strings.Contains(name, "/gitkeel/") ||
			ext == ".lock" || ext == ".pid" || ext == ".keep"
	})
	if _, seen := j.seen.LoadOrStore(digest(visible), true); seen {
		return nil
	}
	j.runs.Add(1)
	dir := t.TempDir()
	check(t, im.CopyTo(vfs.OS{}, dir))
	_, err := gittest.At(t, dir).Try(nil, "--git-dir="+repoDir, "fsck", "--full", "--no-dangling")
	return err
}

// forGit returns the repository with the ODB's blobs as loose objects, and with
// its refs copied to files if they are in another store.
func forGit(t *testing.T, m *machine, im vfstest.Image, store string) vfstest.Image {
	disk := slices.DeleteFunc(slices.Clone(im), func(e vfstest.Entry) bool {
		name, inside := strings.CutPrefix(e.Path+"/", repoDir+"/")
		return !inside || store != "files" && name != "" && !strings.HasPrefix(name, "objects/")
	}).Disk()
	ctx := t.Context()
	objects, odb := vfs.On(disk, loose.Open(ctx, repoDir+"/objects", m.repo.Format())), must(dirstore.Open(m.disk, odbDir, ""))
	for _, id := range m.external() {
		blob := must(odb.Get(m.ctx, id))
		must(objects.Write(ctx, blob.Type, blob.Size, blob))
		check(t, blob.Close())
	}
	if store != "files" {
		packed := ""
		for ref, err := range m.repo.Refs(m.ctx, "") {
			packed += fmt.Sprintln(must(ref, err).ID, ref.Name)
		}
		check(t, vfs.MkdirAll(disk, repoDir+"/refs"))
		check(t, vfs.WriteFile(disk, repoDir+"/packed-refs", []byte(packed), 0o666))
		check(t, vfs.WriteFile(disk, repoDir+"/HEAD", []byte("ref: "+must(m.repo.Ref(m.ctx, "HEAD")).Target+"\n"), 0o666))
	}
	return disk.Cut(nil)
}
