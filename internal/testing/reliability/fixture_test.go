package reliability

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/dirstore"
	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

const (
	main = "refs/heads/main"
	side = "refs/heads/side"
	tag  = "refs/tags/v1"

	// These blobs are at paths that the attributes route.
	early     = "committed before there was an ODB"
	committed = "routed by a commit"
	pushed    = "routed by a push"
	written   = "routed by a write"

	garbage = "no ref reaches this"
)

var author = object.Signature{Name: "T", Email: "t@example.test", When: time.Unix(gittest.RandomStart, 0).UTC()}

func blobID(content string) object.ID {
	return must(object.SHA1.Hash(object.TypeBlob, []byte(content)))
}

// fixture is a history that git has made, and packs that git sends of it:
//
//	first (tag) - second - third - plain
//	                             \ routed
type fixture struct {
	remote *vfstest.Disk // Has all of it, on branches with these names.
	ids    map[string]object.ID
	packs  map[string][]byte // Thin. The second is whole, and has the tag.
}

func newFixture(t *testing.T) *fixture {
	git := gittest.Init(t, "--bare")
	f := &fixture{remote: vfstest.NewDisk(), ids: map[string]object.ID{}, packs: map[string][]byte{}}
	var script bytes.Buffer
	text := strings.Repeat("a line of a file that grows\n", 8) + fmt.Sprintf("%x", gittest.Noise(1, 60))
	history := []struct{ name, parent, path, content string }{
		{"first", "", "early.psd", early},
		{"second", "first", "dir/b", "b"},
		{"third", "second", ".gitattributes", "*.psd odb=media\n"},
		{"plain", "third", "dir/c", "c"},
		{"routed", "third", "pushed.psd", pushed},
	}
	for _, c := range history {
		fmt.Fprintf(&script, "commit refs/heads/%s\ncommitter T <t@example.test> %d +0000\ndata 0\n", c.name, gittest.RandomStart)
		if c.parent != "" {
			fmt.Fprintf(&script, "from refs/heads/%s\n", c.parent)
		}
		text += c.name
		fmt.Fprintf(&script, "M 644 inline a\ndata %d\n%s\nM 644 inline %s\ndata %d\n%s\n", len(text), text, c.path, len(c.content), c.content)
	}
	fmt.Fprintf(&script, "tag v1\nfrom refs/heads/first\ntagger T <t@example.test> %d +0000\ndata 0\n", gittest.RandomStart)
	git.Pipe(script.Bytes(), "fast-import", "--quiet")
	for line := range strings.Lines(git.Git("for-each-ref", "--format=%(refname:short) %(objectname)")) {
		words := strings.Fields(line)
		f.ids[words[0]] = must(object.ParseID(words[1]))
	}
	for name, revs := range map[string]string{"second": "v1", "third": "^second", "plain": "^third", "routed": "^third"} {
		f.packs[name] = git.Pipe([]byte(name+"\n"+revs+"\n"), "pack-objects", "-q", "--revs", "--thin", "--delta-base-offset", "--stdout")
	}
	m := must(powerOn(t, f.remote, "files"))
	defer m.stop()
	m.repo = must(storage.Init(m.ctx, repoDir, &storage.InitOptions{Options: m.opts, Bare: true}))
	for _, name := range []string{"second", "third", "plain", "routed"} {
		check(t, m.push(f.packs[name], tips{"refs/heads/" + name: f.ids[name]}))
	}
	return f
}

// image returns a repository that has a little of everything: a main pack with
// bitmaps and a commit-graph, a pushed pack, loose objects, garbage, an external
// blob, packed and loose refs, and reflogs. Main is at the third commit.
func (f *fixture) image(t *testing.T, store string) vfstest.Image {
	m, err := powerOn(t, vfstest.NewDisk(), store)
	check(t, err)
	defer m.stop()
	m.opts.Config = []string{"core.logAllRefUpdates=true"}
	m.repo = must(storage.Init(m.ctx, repoDir, &storage.InitOptions{Options: m.opts, Bare: true, RefFormat: store}))
	check(t, m.push(f.packs["second"], tips{main: f.ids["second"], side: f.ids["second"], tag: f.ids["v1"]}))
	must(m.repo.GC(m.ctx, nil))
	check(t, m.repo.EditConfig(m.ctx, func(c *storage.ConfigEdit) error {
		c.Set("core.logAllRefUpdates", "true")
		c.Set("odb.media.url", "dir:../"+odbDir)
		c.Set("odb.media.cacheSize", "0")
		return nil
	}))
	check(t, m.push(f.packs["third"], tips{main: f.ids["third"]}))
	check(t, m.commit("loose", ".gitattributes", "*.psd odb=media\n", "committed.psd", committed))
	must(m.repo.Write(m.ctx, object.TypeBlob, -1, strings.NewReader(garbage)))
	return m.disk.Cut(nil)
}

// commit sets files, given as paths and contents, on top of a branch.
func (m *machine) commit(branch string, files ...string) error {
	req := &storage.CommitRequest{Branch: branch, Author: author, Committer: author, Message: "change"}
	for i := 0; i < len(files); i += 2 {
		req.Changes = append(req.Changes, storage.Change{Path: files[i], Content: strings.NewReader(files[i+1])})
	}
	_, err := m.repo.Commit(m.ctx, req)
	return err
}

// push sends a server the atomic push that brings refs to some values. As git
// does, it leaves out those that are there already.
func (m *machine) push(pack []byte, want tips) error {
	have, err := m.tips()
	if err != nil || !differ(have, want) {
		return err
	}
	var request bytes.Buffer
	out, capabilities := pktline.NewWriter(&request), "\x00report-status atomic"
	for name, id := range want {
		if have[name] != id {
			out.Line(object.SHA1.Hex(have[name]), " ", object.SHA1.Hex(id), " ", name, capabilities)
			capabilities = ""
		}
	}
	out.Mark(pktline.Flush)
	if err := out.Send(); err != nil {
		return err
	}
	request.Write(pack)
	server := &wire.Server{Repos: wire.Single(m.repo), Authorize: func(context.Context, *wire.Request) error { return nil }}
	reply := &report{machine: m}
	err = server.ServeStream(m.ctx, &wire.Request{Repo: "r", Push: true, Stateless: true}, &request, reply)
	if err == nil && !reply.good() {
		err = fmt.Errorf("refused: %q", reply.text)
	}
	return err
}

func differ(have, want tips) bool {
	for name, id := range want {
		if have[name] != id {
			return true
		}
	}
	return false
}

// report notes the moment at which a pusher learns of its success.
type report struct {
	*machine
	text string
}

func (r *report) good() bool {
	return strings.Contains(r.text, "ok refs/") && !strings.Contains(r.text, "ng refs/")
}

func (r *report) Write(p []byte) (int, error) {
	r.text += string(p)
	r.acknowledged.Store(r.good())
	return len(p), nil
}

// external lists the ODB.
func (m *machine) external() (ids []object.ID) {
	for info, err := range must(dirstore.Open(m.disk, odbDir, "")).List(m.ctx) {
		ids = append(ids, must(info, err).ID)
	}
	return ids
}

// objects lists the repository and the ODB.
func (m *machine) objects() []object.ID {
	ids := m.external()
	for id, err := range m.repo.Objects(m.ctx) {
		ids = append(ids, must(id, err))
	}
	return ids
}
