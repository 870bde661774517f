package reliability

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/dirstore"
	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/loose"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

// flip returns a copy of an image with one bit of one file changed.
func flip(im vfstest.Image, file, offset int) vfstest.Image {
	im = slices.Clone(im)
	im[file].Data = slices.Clone(im[file].Data)
	im[file].Data[offset] ^= 1 << (offset % 7)
	return im
}

// flipText flips a bit of some text, in the first file that matches and has it.
func flipText(im vfstest.Image, pattern, text string) vfstest.Image {
	file := slices.IndexFunc(im, func(e vfstest.Entry) bool {
		return must(path.Match(pattern, e.Path)) && bytes.Contains(e.Data, []byte(text))
	})
	return flip(im, file, bytes.Index(im[file].Data, []byte(text)))
}

// flipLargest flips a bit in the middle of the largest file that matches.
func flipLargest(im vfstest.Image, pattern string) vfstest.Image {
	file := -1 // Without a match, flip panics.
	for i, e := range im {
		if ok, _ := path.Match(pattern, e.Path); ok && (file < 0 || len(e.Data) > len(im[file].Data)) {
			file = i
		}
	}
	return flip(im, file, len(im[file].Data)/2)
}

var errBadPack = errors.New("a bad pack was served as good")

// serve writes the pack for a clone, and has a new repository check it.
func (m *machine) serve(req *storage.PackRequest) error {
	plan, err := m.repo.PlanPack(m.ctx, req)
	if err != nil {
		return err
	}
	defer plan.Close()
	var sent bytes.Buffer
	if _, err := plan.Write(m.ctx, &sent); err != nil {
		return err
	}
	receiver := must(storage.InitMemory(m.ctx, nil))
	defer receiver.Close()
	q := must(receiver.Quarantine(m.ctx))
	defer q.Close()
	if _, err = q.AddPack(m.ctx, &sent, nil); err == nil {
		err = q.Check(m.ctx, req.Wants, nil)
	}
	if err != nil {
		return fmt.Errorf("%w: %v", errBadPack, err)
	}
	return nil
}

// withSpares gives an image second copies: of local objects in an alternate, and
// of external ones in another ODB.
func withSpares(t *testing.T, im vfstest.Image) vfstest.Image {
	m := must(boot(t, im.Disk(), "files"))
	defer m.stop()
	alternate, odb := vfs.On(m.disk, loose.Open(m.ctx, "spare/objects", object.SHA1)), must(dirstore.Open(m.disk, "spare/odb", ""))
	for _, id := range m.objects() {
		r := must(m.repo.Read(m.ctx, id))
		if id == blobID(committed) {
			check(t, odb.Put(m.ctx, r.Info, r))
		} else {
			must(alternate.Write(m.ctx, r.Type, r.Size, r))
		}
		check(t, r.Close())
	}
	check(t, vfs.WriteFile(m.disk, repoDir+"/objects/info/alternates", []byte("/spare/objects\n"), 0o666))
	m.configure(t, "odb.spare.url", "dir:/spare/odb")
	return m.disk.Cut(nil)
}

func (m *machine) configure(t *testing.T, key, value string) {
	check(t, m.repo.EditConfig(m.ctx, func(c *storage.ConfigEdit) error {
		c.Set(key, value)
		return nil
	}))
}

// rot is a repository whose files can be damaged.
type rot struct {
	start  vfstest.Image
	ids    []object.ID
	wants  []object.ID
	second object.ID // A clone of it and the tag is the main pack.
	tag    object.ID
	spares bool
}

// survives flips one bit, and returns what the repository then does wrong.
func (r *rot) survives(t *testing.T, file, offset int) error {
	name := r.start[file].Path
	flipped := flip(r.start, file, offset)
	m := must(boot(t, flipped.Disk(), "files"))
	defer m.stop()
	// Damage may cause an honest error, unless the file can be done without.
	needless := path.Base(name) == "commit-graph" || !slices.Contains([]string{".pack", ".idx", ""}, path.Ext(name))
	wrong := func(what string, err error, spared bool) error {
		if err != nil && (spared || needless || saysAbsent(err) || errors.Is(err, errWrongData) || errors.Is(err, errBadPack)) {
			return fmt.Errorf("%s: %w", what, err)
		}
		return nil
	}
	var problems []error
	for _, req := range []storage.PackRequest{{Wants: r.wants}, {Wants: []object.ID{r.second, r.tag}}, {Wants: r.wants, RefDeltas: true}} {
		problems = append(problems, wrong("serve", m.serve(&req), r.spares && path.Ext(name) == ".pack"))
	}
	for _, id := range r.ids {
		problems = append(problems, wrong("read", read(m.ctx, m.repo, id), r.spares))
	}
	for id, err := range m.repo.Objects(m.ctx) {
		if err == nil && !slices.Contains(r.ids, id) {
			err = fmt.Errorf("%s: %w", id, errWrongData)
		}
		problems = append(problems, wrong("list", err, false))
	}
	if strings.Contains(name, "/pack/") && fsck(m.ctx, m.repo) == nil {
		problems = append(problems, errors.New("fsck finds nothing"))
	}
	_, err := m.repo.GC(m.ctx, &storage.GCOptions{Full: true, Prune: "now"})
	return cmp.Or(cmp.Or(problems...), wrong("gc", err, false), mended(t, m.disk.Snapshot(), flipped[file], r.start[file]))
}

// mended undoes the flip if the file is still there. Whatever is wrong after that,
// gc has copied or lost.
func mended(t *testing.T, left vfstest.Image, bad, good vfstest.Entry) error {
	if i := slices.IndexFunc(left, func(e vfstest.Entry) bool { return e.Path == bad.Path && bytes.Equal(e.Data, bad.Data) }); i >= 0 {
		left[i] = good
	}
	m := must(boot(t, left.Disk(), "files"))
	defer m.stop()
	if err := fsck(m.ctx, m.repo); err != nil {
		return fmt.Errorf("after gc: %w", err)
	}
	return nil
}

// offsets picks the bytes of a file to flip: more of a pack and its index, though
// few of the fan-out.
func offsets(e vfstest.Entry) []int {
	all := rand.New(rand.NewPCG(1, 2)).Perm(len(e.Data))
	switch path.Ext(e.Path) {
	case ".idx":
		all = slices.DeleteFunc(all, func(at int) bool { return at > 8 && at < 1024 && at%64 != 3 })
		fallthrough
	case ".pack":
		return all[:min(len(all), 100)]
	}
	return all[:min(len(all), 10)]
}

func TestBitRot(t *testing.T) {
	f := newFixture(t)
	plain := f.image(t, "files")
	flips := tally(t, "flips")
	for name, start := range map[string]vfstest.Image{"alone": plain, "with spares": withSpares(t, plain)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := must(boot(t, start.Disk(), "files"))
			defer m.stop()
			r := &rot{start: start, ids: m.objects(), second: f.ids["second"], tag: f.ids["v1"], spares: name != "alone"}
			r.wants = slices.SortedFunc(maps.Values(must(m.tips())), object.ID.Compare)
			for file, e := range start {
				if !strings.HasPrefix(e.Path, odbDir) && !strings.HasPrefix(e.Path, repoDir+"/objects") || strings.HasSuffix(e.Path, "alternates") || strings.HasSuffix(e.Path, "-chain") {
					continue
				}
				for n, offset := range offsets(e) {
					if !sampled(t, n) {
						continue
					}
					flips.Add(1)
					if err := r.survives(t, file, offset); err != nil {
						t.Errorf("byte %d of %s: %v", offset, e.Path, err)
						break
					}
				}
			}
		})
	}
}
