//go:build unix

package reliability

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

// mapper gives out real mappings, and can make them fault as those of a truncated
// file do. So does one that has been unmapped, since its address is not reused.
type mapper struct {
	vfs.FS
	mu       sync.Mutex
	mappings []mapping
	open     atomic.Int64
}

type mapping struct {
	name string
	data []byte
}

func (m *mapper) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	f, err := m.FS.OpenFile(name, flag, perm)
	if err != nil {
		return nil, err
	}
	return mappable{f, m}, nil
}

type mappable struct {
	vfs.File
	mapper *mapper
}

func (f mappable) Map(size int64) ([]byte, func() error, error) {
	content, unmap, err := f.File.Map(size)
	if err != nil || size == 0 {
		return content, unmap, err
	}
	m, data := f.mapper, must(unix.Mmap(-1, 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE))
	copy(data, content)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.mappings = append(m.mappings, mapping{f.Name(), data})
	m.open.Add(1)
	return data, func() error {
		m.open.Add(-1)
		return unix.Mprotect(data, unix.PROT_NONE)
	}, nil
}

// truncate reports whether any file whose name ends so is mapped.
func (m *mapper) truncate(suffix string) (hit bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, mapping := range m.mappings {
		if strings.HasSuffix(mapping.name, suffix) {
			hit = unix.Mprotect(mapping.data, unix.PROT_NONE) == nil
		}
	}
	return hit
}

// bootMapped opens a repository through a mapper. Stopping it fails if a mapping
// has leaked.
func bootMapped(t *testing.T, disk *vfstest.Disk, store string) (_ *machine, _ *mapper, stop func() error) {
	m, fsys := must(powerOn(t, disk, store)), &mapper{FS: disk}
	vfs.On(fsys, &m.opts)
	check(t, m.open())
	return m, fsys, func() error {
		m.stop()
		if n := fsys.open.Load(); n != 0 {
			return fmt.Errorf("%d mappings are left after Close", n)
		}
		for _, mapping := range fsys.mappings {
			_ = unix.Munmap(mapping.data)
		}
		return nil
	}
}

// withMIDX returns an image in which gc has written a multi-pack-index.
func withMIDX(t *testing.T, im vfstest.Image, store string) vfstest.Image {
	m := must(boot(t, im.Disk(), store))
	defer m.stop()
	for _, e := range im {
		if name, ok := strings.CutSuffix(e.Path, ".idx"); ok {
			check(t, vfs.WriteFile(m.disk, name+".keep", nil, 0o666))
		}
	}
	must(m.repo.GC(m.ctx, nil))
	must(m.disk.Stat(repoDir + "/objects/pack/multi-pack-index"))
	return m.disk.Cut(nil)
}

// Each kind of mapped file fails before each query, and at points all through it.
// The process must live, and give an error or the right answer.
func TestTruncatedWhileMapped(t *testing.T) {
	f := newFixture(t)
	queries, files := f.queries(), f.image(t, "files")
	for _, op := range f.operations() {
		queries[op.name] = func(m *machine) (string, error) { return "", op.run(m) }
	}
	queries["fsck"] = func(m *machine) (string, error) { return "", fsck(m.ctx, m.repo) }
	queries["odb status"] = func(m *machine) (string, error) { return text(m.repo.ODBStatus(m.ctx)) }
	queries["odb prune"] = func(m *machine) (string, error) {
		return text(m.repo.PruneODB(m.ctx, "media", &storage.PruneODBOptions{DryRun: true, Sharers: []*storage.Repository{m.repo}}))
	}
	var count atomic.Int64
	t.Cleanup(func() { t.Log(count.Load(), "truncations") })
	for suffix, start := range map[string]vfstest.Image{
		".pack": files, ".idx": files, ".rev": files, ".bitmap": files, "graph": files, "packed-refs": files,
		"multi-pack-index": withMIDX(t, files, "files"), ".ref": f.image(t, "reftable"),
	} {
		t.Run(suffix, func(t *testing.T) {
			t.Parallel()
			store, hits := "files", 0
			if suffix == ".ref" {
				store = "reftable"
			}
			for name, ask := range queries {
				want, calls, _, err := truncateDuring(t, start, store, ask, suffix, -1)
				check(t, err)
				for n := len(name) % stride * calls / stride; n < calls; n += max(calls*stride/6, 1) {
					got, _, hit, err := truncateDuring(t, start, store, ask, suffix, n)
					if hit {
						hits++
					}
					if err == nil && got != want || saysAbsent(err) || errors.Is(err, errHarm) {
						t.Errorf("%s, at call %d: got %q, want %q: %v", name, n, got, want, err)
					}
				}
			}
			if count.Add(int64(hits)); hits == 0 && stride == 1 { // A sample may miss a file that is mapped only briefly.
				t.Error("no such file was mapped")
			}
		})
	}
}

var errHarm = errors.New("harm was done")

// truncateDuring asks a query of a repository that has its files mapped, and
// truncates some at the nth call to the disk.
func truncateDuring(t *testing.T, start vfstest.Image, store string, ask query, suffix string, n int) (answer string, calls int, hit bool, err error) {
	m, fsys, stop := bootMapped(t, start.Disk(), store)
	plan := must(m.repo.PlanPack(m.ctx, &storage.PackRequest{Wants: []object.ID{must(m.tips())[main]}}))
	plan.Close()
	changed := false
	step := func(c vfstest.Call) error {
		if changed = changed || c.Op == "rename" || c.Op == "remove"; calls == n {
			hit = fsys.truncate(suffix)
		}
		calls++
		return nil
	}
	_ = step(vfstest.Call{})
	m.disk.OnCall(step)
	answer, err = ask(m)
	m.disk.OnCall(nil)
	harm := stop()
	if harm == nil && changed && hit {
		next := must(boot(t, m.disk, store))
		defer next.stop()
		harm = fsck(next.ctx, next.repo)
	}
	if harm != nil {
		err = fmt.Errorf("%w: %v", errHarm, harm)
	}
	return answer, calls, hit, err
}

// All queries run at once, over and over, until Close makes each fail. No mapping
// may be touched once it is gone, and none may stay.
func TestCloseDuringReads(t *testing.T) {
	f := newFixture(t)
	queries := f.queries()
	for _, store := range []string{"files", "reftable"} {
		disk := f.image(t, store).Disk()
		sound, _, stop := bootMapped(t, disk, store)
		want := answers(t, queries, sound)
		check(t, stop())
		for n := 0; n < 600; n += 10 * stride {
			m, _, stop := bootMapped(t, disk, store)
			var running sync.WaitGroup
			calls := 0
			disk.OnCall(func(vfstest.Call) error {
				if calls++; calls == n+1 {
					running.Go(func() { _ = m.repo.Close() })
				}
				return nil
			})
			for name, ask := range queries {
				running.Go(func() {
					got, err := ask(m)
					for err == nil && got == want[name] {
						got, err = ask(m)
					}
					if err == nil || saysAbsent(err) || !strings.Contains(err.Error(), "closed") {
						t.Errorf("%s on %s: got %q, want %q: %v", name, store, got, want[name], err)
					}
				})
			}
			running.Wait()
			disk.OnCall(nil)
			check(t, stop())
		}
	}
}
