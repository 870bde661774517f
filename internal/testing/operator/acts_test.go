package operator

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/storage"
)

const maxRepos = 3

// acts are what can happen to a repository. Weight says how often each does.
var acts = []struct {
	name   string
	weight int
	do     func(w *world, repo string)
}{
	{"push", 6, func(w *world, repo string) { w.check(w.push(repo)) }},
	{"delete a branch", 3, (*world).deleteBranch},
	{"gc", 3, (*world).gc},
	{"offload", 1, (*world).offload},
	{"restore", 1, (*world).restore},
	{"prune", 4, (*world).prune},
	{"stock git's maintenance", 2, (*world).stockMaintenance},
	{"copy", 1, (*world).copyInRoot},
	{"back up elsewhere", 1, (*world).backUp},
	{"swap in an older backup", 1, (*world).swapInBackup},
	{"restore an older config", 1, (*world).restoreConfig},
	{"rename", 1, (*world).rename},
	{"delete", 1, (*world).delete},
	{"restart", 1, (*world).restart},
	{"unmount the store", 1, (*world).unmount},
	{"fill the disk", 1, (*world).fillDisk},
}

// commit makes a commit with a routed and a plain file. Routed content comes from
// a small pool, so that blobs fall out of use and come back.
func (w *world) commit(parent string) string {
	w.serial++
	var script bytes.Buffer
	fmt.Fprintf(&script, "commit refs/heads/c%d\ncommitter T <t@example.test> %d +0000\ndata 0\n", w.serial, 1_000_000_000+w.serial)
	if parent != "" {
		fmt.Fprintf(&script, "from %s\n", parent)
	}
	file := func(name string, content []byte) {
		fmt.Fprintf(&script, "M 644 inline %s\ndata %d\n%s\n", name, len(content), content)
	}
	file(".gitattributes", []byte("*.bin odb=media\n"))
	file("notes.txt", fmt.Append(nil, w.serial))
	file(fmt.Sprint(w.rng.IntN(2), ".bin"), gittest.Noise(byte(w.rng.IntN(12)), 5000))
	w.work.Pipe(script.Bytes(), "fast-import", "--quiet")
	return w.work.Git("rev-parse", fmt.Sprint("c", w.serial))
}

// push extends or replaces a branch. If the server refuses, the branch may have
// moved all the same, and the model takes what is there.
func (w *world) push(repo string) error {
	branch := []string{"main", "topic", "fix"}[w.rng.IntN(3)]
	parent := w.model[repo][branch]
	if w.rng.IntN(3) == 0 {
		parent = ""
	}
	tip := w.commit(parent)
	_, err := w.work.Try(nil, "push", "-q", "--force", w.web.URL+"/"+repo, tip+":refs/heads/"+branch)
	if err == nil || strings.Contains(gittest.At(w.t, w.path(repo)).Git("for-each-ref", "refs/heads/"+branch), tip) {
		w.model[repo][branch] = tip
	}
	return err
}

// create makes a repository, and keeps its config from before it had an ODB.
func (w *world) create() {
	name := w.newName()
	gittest.At(w.t, w.root).Git("init", "-q", "--bare", "-b", "unborn", name)
	config, err := os.ReadFile(filepath.Join(w.path(name), "config"))
	w.check(err)
	w.model[name], w.configs[name] = branches{}, config
	w.check(w.push(name))
}

func (w *world) deleteBranch(repo string) {
	if len(w.model[repo]) < 2 {
		return
	}
	branch := pick(w, w.model[repo])
	gittest.At(w.t, w.path(repo)).Git("update-ref", "-d", "refs/heads/"+branch)
	delete(w.model[repo], branch)
}

func (w *world) gc(repo string) {
	w.check(w.in(w.path(repo), func(r *storage.Repository) error {
		_, err := r.GC(w.t.Context(), &storage.GCOptions{Prune: "now", Full: w.rng.IntN(2) == 0})
		return err
	}))
}

func (w *world) offload(repo string) {
	w.check(w.in(w.path(repo), func(r *storage.Repository) error {
		_, err := r.Offload(w.t.Context(), nil)
		return err
	}))
}

func (w *world) restore(repo string) {
	w.check(w.in(w.path(repo), func(r *storage.Repository) error {
		_, err := r.Restore(w.t.Context(), nil)
		return err
	}))
}

// prune deletes as much as it can. It may refuse only for a repository that the
// operator has deleted, and is then told to forget that.
func (w *world) prune(repo string) {
	w.gc(repo)
	for range 2 {
		w.check(w.in(w.path(repo), func(r *storage.Repository) error {
			opts := &storage.PruneODBOptions{Grace: 1}
			_, err := r.PruneODB(w.t.Context(), "media", opts)
			if !errors.Is(err, storage.ErrUnknownUser) {
				return err
			}
			for path := range w.removed {
				if strings.Contains(err.Error(), path+" ") {
					opts.Forget = append(opts.Forget, path)
				}
			}
			_, err = r.PruneODB(w.t.Context(), "media", opts)
			return err
		}))
	}
}

// stockMaintenance may well fail, as git does not see external blobs.
func (w *world) stockMaintenance(repo string) {
	jobs := [][]string{{"gc", "--prune=now"}, {"repack", "-ad"}, {"repack", "-d"}, {"prune"}, {"pack-refs", "--all"}, {"multi-pack-index", "write"}}
	_, _ = gittest.At(w.t, w.path(repo)).Try(nil, jobs[w.rng.IntN(len(jobs))]...)
}

func (w *world) copyInRoot(repo string) {
	if len(w.model) == maxRepos {
		return
	}
	name := w.newName()
	w.check(os.CopyFS(w.path(name), os.DirFS(w.path(repo))))
	w.model[name], w.configs[name] = maps.Clone(w.model[repo]), w.configs[repo]
}

// backUp copies a repository out of the root. The store learns of the copy when it
// is first used, which the check after this step does.
func (w *world) backUp(repo string) {
	if len(w.away) > 0 {
		return
	}
	path := filepath.Join(w.tempDir(), "backup.git")
	w.check(os.CopyFS(path, os.DirFS(w.path(repo))))
	w.away[path] = maps.Clone(w.model[repo])
	w.check(w.in(path, func(r *storage.Repository) error {
		_, err := r.ODBStatus(w.t.Context())
		return err
	}))
}

// swapInBackup replaces a repository under the running server.
func (w *world) swapInBackup(repo string) {
	if len(w.away) == 0 {
		w.backUp(repo)
		w.check(w.push(repo))
	}
	backup := pick(w, w.away)
	w.check(os.RemoveAll(w.path(repo)))
	w.check(os.Rename(backup, w.path(repo)))
	w.removed[w.path(repo)] = true
	w.removed[backup] = true
	w.model[repo] = w.away[backup]
	delete(w.away, backup)
}

func (w *world) restoreConfig(repo string) {
	w.check(os.WriteFile(filepath.Join(w.path(repo), "config"), w.configs[repo], 0o666))
}

func (w *world) rename(repo string) {
	name := w.newName()
	w.check(os.Rename(w.path(repo), w.path(name)))
	w.removed[w.path(repo)] = true // The store may still list it there when it is deleted.
	w.model[name], w.configs[name] = w.model[repo], w.configs[repo]
	delete(w.model, repo)
}

func (w *world) delete(repo string) {
	w.check(os.RemoveAll(w.path(repo)))
	w.removed[w.path(repo)] = true
	delete(w.model, repo)
	if len(w.model) == 0 {
		w.create()
	}
}

func (w *world) restart(string) {
	w.stop()
	w.check(w.start())
}

// unmount leaves an empty mount point, under the running server or before it
// starts, and pushes. Whatever is written there is hidden once the disk is back.
func (w *world) unmount(repo string) {
	beforeStart := w.rng.IntN(2) == 0
	if beforeStart {
		w.stop()
	}
	disk := filepath.Join(w.tempDir(), "disk")
	w.check(os.Rename(w.mount, disk))
	w.check(os.Mkdir(w.mount, 0o777))
	if !beforeStart || w.start() == nil {
		_ = w.push(repo)
	}
	w.check(os.RemoveAll(w.mount))
	w.check(os.Rename(disk, w.mount))
	if w.web == nil {
		w.check(w.start())
	}
}

// fillDisk lets a push run out of space at a random point. Clones must go on.
func (w *world) fillDisk(repo string) {
	w.disk.room.Store(w.rng.Int64N(14_000))
	w.disk.limited.Store(true)
	defer w.disk.limited.Store(false)
	_ = w.push(repo)
	w.disk.room.Store(0)
	w.verify()
}
