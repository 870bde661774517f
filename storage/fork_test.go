package storage_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

func forkOf(t *testing.T, source *storage.Repository, opts *storage.ForkOptions) (*storage.Repository, *gittest.Repo) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "forks", "fork.git")
	fork, err := source.Fork(t.Context(), path, opts)
	check(t, err)
	t.Cleanup(func() { check(t, fork.Close()) })
	return fork, gittest.At(t, path)
}

func TestForkSharesFilesAndOutlivesItsSource(t *testing.T) {
	for _, format := range []string{"sha1", "sha256"} {
		work := gittest.History(t, "--object-format="+format)
		bare := work.Bare()
		source := openRepo(t, bare, nil)
		must(source.GC(t.Context(), nil))
		work.Commit(map[string]string{"loose": "1"})
		work.Git("push", "-q", bare.Dir, "main", "main:refs/pull/1")
		fork, git := forkOf(t, source, nil)
		git.Fsck()
		if git.Refs() != bare.Refs() || git.Git("for-each-ref", "refs/pull") != "" || git.Git("rev-parse", "HEAD") != work.Git("rev-parse", "main") {
			t.Errorf("the fork has %s", git.Git("for-each-ref"))
		}
		for _, name := range filesOf(git) {
			if strings.HasPrefix(name, "objects/") && !os.SameFile(must(os.Stat(git.Path(name))), must(os.Stat(bare.Path(name)))) {
				t.Errorf("%s is a copy", name)
			}
		}
		if stats := must(fork.GC(t.Context(), nil)); stats.Packed != 3 {
			t.Errorf("gc of the fork packed %d objects, want only the loose ones", stats.Packed)
		}
		if _, err := source.Fork(t.Context(), git.Dir, nil); !errors.Is(err, fs.ErrExist) {
			t.Errorf("forking onto a repository: %v", err)
		}

		for name := range strings.FieldsSeq(bare.Git("for-each-ref", "--format=%(refname)")) {
			bare.Git("update-ref", "-d", name)
		}
		must(source.GC(t.Context(), &storage.GCOptions{Prune: "now", Full: true}))
		if left := bare.Objects(); len(left) > 0 {
			t.Errorf("the source kept %d objects", len(left))
		}
		git.Fsck()
	}
}

func TestForkOfBorrowerNeedsNoAlternates(t *testing.T) {
	work := gittest.History(t)
	_, git := forkOf(t, openRepo(t, gittest.Clone(t, work.Dir, "--bare", "--shared"), nil), nil)
	check(t, os.RemoveAll(work.Dir))
	git.Fsck()
}

// family is a repository with an external blob, and its fork.
type family struct {
	odb          *spy
	work         *gittest.Repo
	source, fork *storage.Repository
}

func newFamily(t *testing.T) *family {
	f := &family{odb: newSpy(), work: gittest.Init(t)}
	f.source = openRepo(t, gittest.Init(t, "--bare"), f.odb.options())
	f.work.Commit(map[string]string{".gitattributes": "*.bin odb=media\n", "old.bin": "removed early"})
	f.work.Git("rm", "-q", "old.bin")
	f.work.Commit(map[string]string{"a.bin": string(gittest.Noise(1, 4096))})
	check(t, pushMain(t, f.work, f.source))
	f.fork, _ = forkOf(t, f.source, &storage.ForkOptions{Options: *f.odb.options()})
	return f
}

// deltaPack holds only a commit's file, as a delta against its parent's.
func deltaPack(work *gittest.Repo, commit, path string) []byte {
	list := "-" + work.Git("rev-parse", commit+"^") + "\n" + work.Git("rev-parse", commit+":"+path) + " " + path + "\n"
	return work.Pipe([]byte(list), "pack-objects", "--stdout")
}

func TestForksCannotClaimEachOthersBlobs(t *testing.T) {
	for _, side := range []string{"fork", "source"} {
		f := newFamily(t)
		owner, other := f.source, f.fork
		if side == "source" {
			owner, other = other, owner
		}
		base, secret := f.work.Git("rev-parse", "main"), string(gittest.Noise(2, 4096))
		tip := f.work.Commit(map[string]string{"b.bin": secret})
		check(t, pushMain(t, f.work, owner))
		after := f.work.Commit(map[string]string{"b.bin": secret + "!"})

		// Neither naming the blob nor building a delta on it tells it from an absent one.
		claim := func(repo *storage.Repository, pack []byte, id string) error {
			return receive(t.Context(), repo, pack, refs.Update{Name: "refs/tags/claim", New: oid(id)})
		}
		stranger := openRepo(t, gittest.Init(t, "--bare"), nil)
		check(t, receive(t.Context(), stranger, thinPack(f.work, base), refs.Update{Name: "refs/heads/main", New: oid(base)}))
		for _, c := range []struct {
			pack []byte
			tip  string
		}{
			{packOf(f.work), blobID(secret).String()},
			{packOf(f.work, tip, f.work.Git("rev-parse", tip+"^{tree}")), tip},
			{deltaPack(f.work, after, "b.bin"), f.work.Git("rev-parse", after+":b.bin")},
		} {
			if got, want := claim(other, c.pack, c.tip), claim(stranger, c.pack, c.tip); got == nil || got.Error() != want.Error() {
				t.Errorf("%s: got %v, want %v", side, got, want)
			}
		}

		// What its own history has, or the push brings, is fine.
		f.work.Git("reset", "-q", "--hard", base)
		f.work.Commit(map[string]string{"back.bin": "removed early", "a.bin": string(gittest.Noise(1, 4096)) + "thin"})
		check(t, pushMain(t, f.work, other))
		f.work.Commit(map[string]string{"b.bin": secret})
		check(t, pushMain(t, f.work, other))
	}
}

func TestPushThatBeganBeforeTheForkIsConfined(t *testing.T) {
	ctx, odb, work := t.Context(), newSpy(), gittest.Init(t)
	source := openRepo(t, gittest.Init(t, "--bare"), odb.options())
	base := work.Commit(map[string]string{".gitattributes": "*.bin odb=media\n", "a.bin": string(gittest.Noise(1, 4096))})
	check(t, pushMain(t, work, source))
	var early [3]*storage.Quarantine
	for i := range early {
		early[i] = must(source.Quarantine(ctx))
		defer early[i].Close()
	}
	fork, _ := forkOf(t, source, &storage.ForkOptions{Options: *odb.options()})
	secret := string(gittest.Noise(2, 4096))
	work.Commit(map[string]string{"b.bin": secret})
	check(t, pushMain(t, work, fork))
	after := work.Commit(map[string]string{"b.bin": secret + "!"})
	work.Git("reset", "-q", "--hard", base)
	own := work.Commit(map[string]string{"a.bin": string(gittest.Noise(1, 4096)) + "!"})

	for i, c := range []struct {
		pack []byte
		tip  string
		want error
	}{
		{packOf(work), blobID(secret).String(), object.ErrNotFound},
		{deltaPack(work, after, "b.bin"), work.Git("rev-parse", after+":b.bin"), object.ErrNotFound},
		{thinPack(work, own, "^"+base), own, nil},
	} {
		must(early[i].AddPack(ctx, bytes.NewReader(c.pack), nil))
		for range 2 { // A server checks again to find the ref that is at fault.
			if err := early[i].Check(ctx, []object.ID{oid(c.tip)}, nil); !errors.Is(err, c.want) {
				t.Errorf("push %d: got %v, want %v", i, err, c.want)
			}
		}
	}
}

func TestForkRefusesWhatItsRefsNoLongerReach(t *testing.T) {
	work := gittest.History(t)
	bare := work.Bare()
	private := work.Commit(map[string]string{"private": "1"})
	work.Git("push", "-q", bare.Dir, "main:refs/private/1")
	fork, _ := forkOf(t, openRepo(t, bare, nil), nil)
	child := work.Commit(map[string]string{"private": "2"})
	for _, id := range []string{private, child} {
		err := receive(t.Context(), fork, packOf(work, strings.Fields(work.Git("rev-list", "--objects", "--no-object-names", private+".."+id))...),
			refs.Update{Name: "refs/heads/claim", New: oid(id)})
		if missing, ok := errors.AsType[*storage.MissingError](err); !ok || !slices.Contains(missing.IDs, oid(private)) {
			t.Errorf("got %v, want %s missing", err, private)
		}
	}
}

func TestPruneODBSeesEveryFork(t *testing.T) {
	ctx, f := t.Context(), newFamily(t)
	grandchild, _ := forkOf(t, f.fork, &storage.ForkOptions{Options: *f.odb.options()})
	f.work.Commit(map[string]string{"c.bin": "the grandchild's"})
	check(t, pushMain(t, f.work, grandchild))
	prune := func(sharers ...*storage.Repository) (deleted []object.Info, err error) {
		for range 2 {
			result, err := f.source.PruneODB(ctx, "media", &storage.PruneODBOptions{Grace: time.Nanosecond, Sharers: sharers})
			if err != nil {
				return nil, err
			}
			deleted = append(deleted, result.Deleted...)
		}
		return deleted, nil
	}
	refused := func(sharers ...*storage.Repository) {
		t.Helper()
		if _, err := prune(sharers...); !errors.Is(err, storage.ErrSharedODB) || !strings.Contains(err.Error(), "fork.git") {
			t.Errorf("with %d sharers: %v", len(sharers), err)
		}
	}
	refused(f.source)
	refused(f.fork)
	if deleted := must(prune(f.fork, grandchild)); len(deleted) > 0 {
		t.Errorf("deleted %v", deleted)
	}

	if err := f.fork.Unfork(ctx, f.source); !errors.Is(err, storage.ErrSharedODB) {
		t.Errorf("unfork without the grandchild: %v", err)
	}
	check(t, f.fork.Unfork(ctx, f.source, grandchild))
	refused(f.source)
	check(t, grandchild.Unfork(ctx, f.source))
	if deleted := must(prune(f.source)); len(deleted) != 1 || deleted[0].ID != blobID("the grandchild's") {
		t.Errorf("deleted %v", deleted)
	}
}

func TestForkFindsConfiguredODBs(t *testing.T) {
	work, bare := gittest.Init(t), gittest.Init(t, "--bare")
	bare.Write("config", string(must(os.ReadFile(bare.Path("config"))))+"[odb \"media\"]\nurl = dir:media\nnamespace = one\nrequired\n")
	source := openRepo(t, bare, nil)
	if _, err := source.Fork(t.Context(), filepath.Join(t.TempDir(), "fork.git"), nil); err == nil || !strings.Contains(err.Error(), "inside the repository") {
		t.Errorf("forking with an ODB that would go with the source: %v", err)
	}
	bare.Git("config", "odb.media.url", "dir:../media")
	work.Commit(map[string]string{".gitattributes": "*.bin odb=media\n", "a.bin": "large"})
	check(t, pushMain(t, work, source))
	fork, git := forkOf(t, source, nil)
	if isLocal(git, blobID("large")) || must(readString(t.Context(), fork, blobID("large"))) != "large" {
		t.Error("the fork does not share the blob")
	}
	if git.Git("config", "--bool", "odb.media.required") != "true" {
		t.Error("the fork does not require the ODB")
	}
	for _, side := range []*storage.Repository{source, fork} {
		if _, err := side.PruneODB(t.Context(), "media", nil); !errors.Is(err, storage.ErrSharedODB) {
			t.Errorf("pruning a namespace that a fork shares: %v", err)
		}
	}
}
