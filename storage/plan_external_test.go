package storage_test

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

// talliedODB counts the calls that planning may make.
type talliedODB struct {
	external.Backend
	stats, gets atomic.Int64
}

func (o *talliedODB) Stat(ctx context.Context, ids []object.ID) ([]object.Info, error) {
	o.stats.Add(1)
	return o.Backend.Stat(ctx, ids)
}

func (o *talliedODB) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	o.gets.Add(1)
	return o.Backend.Get(ctx, id)
}

func TestPlanExternalBlobs(t *testing.T) {
	t.Parallel()
	g := gittest.Init(t)
	files := map[string]string{"local": "here", "cached": "in both", "small": "away", "large": strings.Repeat("far away", 100)}
	tip := hexIDs(t, g.Commit(files))
	all, backend, blob := revListObjects(g, "main"), &talliedODB{Backend: external.NewMemory()}, map[string]object.ID{}
	for name, content := range files {
		blob[name] = hexIDs(t, g.Git("rev-parse", "main:"+name))[0]
		var err error
		if name != "local" {
			err = backend.Put(t.Context(), object.Info{ID: blob[name], Type: object.TypeBlob, Size: int64(len(content))}, strings.NewReader(content))
		}
		if hex := blob[name].String(); name == "small" || name == "large" {
			err = errors.Join(err, os.Remove(g.Path(".git/objects/"+hex[:2]+"/"+hex[2:])))
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	small, _ := storage.ParseFilter("blob:limit=100")
	none, _ := storage.ParseFilter("blob:none")
	divertAll := func(infos []object.Info) (ids []object.ID) {
		for _, info := range infos {
			ids = append(ids, info.ID)
		}
		return ids
	}
	for name, c := range map[string]struct {
		transfer       string
		req            storage.PackRequest
		without        string
		omitted, stats int
	}{
		"stock peer":  {transfer: "auto", req: storage.PackRequest{PeerODBs: []string{"other"}}, stats: 1},
		"same ODB":    {transfer: "auto", req: storage.PackRequest{PeerODBs: []string{"media"}}, without: "cached small large", omitted: 3, stats: 1},
		"omit":        {transfer: "omit", without: "cached small large", omitted: 3, stats: 1},
		"overruled":   {transfer: "omit", req: storage.PackRequest{Inline: true}, stats: 1},
		"inline":      {transfer: "inline", req: storage.PackRequest{PeerODBs: []string{"media"}, Divert: divertAll}, stats: 1},
		"diverted":    {transfer: "auto", req: storage.PackRequest{Divert: divertAll}, without: "cached small large", stats: 1},
		"excluded":    {transfer: "auto", req: storage.PackRequest{Exclude: []object.ID{blob["local"], blob["large"]}}, without: "local large", stats: 1},
		"size filter": {transfer: "auto", req: storage.PackRequest{Filter: small}, without: "large", stats: 1},
		"no blobs":    {transfer: "auto", req: storage.PackRequest{Filter: none}, without: "local cached small large"},
		"wanted":      {transfer: "omit", req: storage.PackRequest{Filter: none, Wants: []object.ID{blob["small"], blob["large"]}}, without: "local cached", stats: 1},
	} {
		r := openPlanned(t, g, &storage.Options{
			ODBs:   []storage.ODB{{Name: "media", Backend: backend}},
			Config: []string{"odb.media.cacheSize=0", "odb.media.transfer=" + c.transfer},
		})
		backend.stats.Store(0)
		backend.gets.Store(0)
		c.req.Wants = append(c.req.Wants, tip...)
		plan, err := r.PlanPack(t.Context(), &c.req)
		if err != nil {
			t.Fatal(name, err)
		}
		if stats, gets := backend.stats.Load(), backend.gets.Load(); int(stats) != c.stats || gets != 0 || plan.Omitted != c.omitted {
			t.Errorf("%s: %d stat calls, %d downloads, %d omitted", name, stats, gets, plan.Omitted)
		}
		want := all
		for file := range strings.FieldsSeq(c.without) {
			want = notIn(want, []string{blob[file].String()})
		}
		var data bytes.Buffer
		if _, err := plan.Write(t.Context(), &data); err != nil {
			t.Fatal(name, err)
		}
		if got := packedIDs(t, r, data.Bytes()); !slices.Equal(got, slices.Sorted(slices.Values(want))) || !slices.Equal(plan.Excluded, c.req.Exclude) {
			t.Errorf("%s: sent %v, want %v; excluded %v", name, got, want, plan.Excluded)
		}
		plan.Close()
		if _, err := plan.Write(t.Context(), &data); !errors.Is(err, fs.ErrClosed) {
			t.Errorf("%s: Write after Close: %v", name, err)
		}
	}

	var missing *object.NotFoundError
	_, err := openPlanned(t, g, nil).PlanPack(t.Context(), &storage.PackRequest{Wants: tip, Exclude: []object.ID{blob["small"]}})
	if !errors.As(err, &missing) || missing.ID != blob["large"] {
		t.Errorf("without the ODB: %v", err)
	}
}

func TestThinPackIsSmallAndGitCompletesIt(t *testing.T) {
	t.Parallel()
	g := gittest.Init(t)
	content := string(gittest.Noise(1, 50_000))
	old := g.Commit(map[string]string{"deep/er/file": content})
	receiver := g.Bare()
	tip := g.Commit(map[string]string{"deep/er/file": content + "more"})
	byDepth, _ := storage.ParseFilter("tree:9")
	for _, repack := range []bool{false, true} {
		if repack {
			g.Git("repack", "-qad")
		}
		r := openPlanned(t, g, nil)
		req := &storage.PackRequest{Wants: hexIDs(t, tip), Haves: hexIDs(t, old), Thin: true}
		_, data, err := writePlan(t, r, req)
		if err != nil || len(data) > 1000 {
			t.Fatalf("%d bytes, %v", len(data), err)
		}
		receiver.Pipe(data, "index-pack", "--stdin", "--fix-thin", "--strict")

		req.Filter = byDepth
		if _, data, err = writePlan(t, r, req); err != nil || len(data) < len(content) {
			t.Errorf("a partial clone may lack the base, but got %d bytes, %v", len(data), err)
		}
	}
}

func TestPlanIncludesTheTagOfAnExternalBlob(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t)
	tip := git.Commit(map[string]string{".gitattributes": "*.bin odb=media\n", "a.bin": "large"})
	git.Git("tag", "-m", "x", "large", "main:a.bin")
	repo := openRepo(t, git, newSpy().options("odb.media.cacheSize=0"))
	must(repo.Offload(t.Context(), nil))
	tag := refs.Ref{Name: "refs/tags/large", ID: oid(git.Git("rev-parse", "large"))}
	plan := must(repo.PlanPack(t.Context(), &storage.PackRequest{Wants: []object.ID{oid(tip)}, Tags: []refs.Ref{tag}}))
	defer plan.Close()
	if plan.Len() != 5 {
		t.Errorf("%d objects, want a commit, a tree, two blobs and the tag", plan.Len())
	}
}
