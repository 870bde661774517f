package storage_test

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

// must is for calls that a test does not expect to fail.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openRepo(t *testing.T, git *gittest.Repo, opts *storage.Options) *storage.Repository {
	t.Helper()
	repo, err := storage.Open(t.Context(), git.Dir, opts)
	check(t, err)
	t.Cleanup(func() { check(t, repo.Close()) })
	return repo
}

func oid(text string) object.ID { return must(object.ParseID(text)) }

func blobID(content string) object.ID {
	return must(object.SHA1.Hash(object.TypeBlob, []byte(content)))
}

func readString(ctx context.Context, repo *storage.Repository, id object.ID) (string, error) {
	r, err := repo.Read(ctx, id)
	if err != nil {
		return "", err
	}
	defer r.Close()
	data, err := io.ReadAll(r)
	return string(data), err
}

func isLocal(git *gittest.Repo, id object.ID) bool {
	_, err := git.Try(nil, "cat-file", "-e", id.String())
	return err == nil
}

// spy is a backend that counts calls and can be made to misbehave.
type spy struct {
	*external.Memory
	stats, gets, puts atomic.Int64
	before            func(ctx context.Context) error // Runs in each Get and Put.
}

func newSpy(blobs ...string) *spy {
	s := &spy{Memory: external.NewMemory()}
	for _, content := range blobs {
		s.store(blobID(content), content)
	}
	return s
}

func (s *spy) store(id object.ID, content string) {
	info := object.Info{ID: id, Type: object.TypeBlob, Size: int64(len(content))}
	must(0, s.Memory.Put(context.Background(), info, strings.NewReader(content)))
}

func (s *spy) holds(content string) bool {
	return len(must(s.Memory.Stat(context.Background(), []object.ID{blobID(content)}))) == 1
}

func (s *spy) options(config ...string) *storage.Options {
	return &storage.Options{ODBs: []storage.ODB{{Name: "media", Backend: s}}, Config: config}
}

func (s *spy) Stat(ctx context.Context, ids []object.ID) ([]object.Info, error) {
	s.stats.Add(1)
	return s.Memory.Stat(ctx, ids)
}

func (s *spy) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	if s.gets.Add(1); s.before != nil {
		if err := s.before(ctx); err != nil {
			return nil, err
		}
	}
	return s.Memory.Get(ctx, id)
}

func (s *spy) Put(ctx context.Context, info object.Info, r io.Reader) error {
	if s.puts.Add(1); s.before != nil {
		if err := s.before(ctx); err != nil {
			return err
		}
	}
	return s.Memory.Put(ctx, info, r)
}

// logged collects warnings.
type logged struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func logTo(opts *storage.Options) *logged {
	l := new(logged)
	opts.Logger = slog.New(slog.NewTextHandler(l, nil))
	return l
}

func (l *logged) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logged) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// thinPack returns what a push of revs ("main", "^old") would send.
func thinPack(git *gittest.Repo, revs ...string) []byte {
	return git.Pipe([]byte(strings.Join(revs, "\n")+"\n"), "pack-objects", "-q", "--revs", "--thin", "--delta-base-offset", "--stdout")
}

// receive takes in a pack and moves a ref, as a push does.
func receive(ctx context.Context, repo *storage.Repository, pack []byte, u refs.Update) error {
	q := must(repo.Quarantine(ctx))
	defer q.Close()
	if _, err := q.AddPack(ctx, bytes.NewReader(pack), nil); err != nil {
		return err
	} else if err := q.Check(ctx, []object.ID{u.New}, nil); err != nil {
		return err
	}
	refused, err := q.Publish(ctx, []refs.Update{u}, nil)
	if err != nil {
		return err
	}
	return refused[0]
}

// pushMain sends what work's main has over repo's.
func pushMain(t *testing.T, work *gittest.Repo, repo *storage.Repository) error {
	t.Helper()
	u, revs := refs.Update{Name: "refs/heads/main", New: oid(work.Git("rev-parse", "main"))}, []string{"main"}
	if old, err := repo.Ref(t.Context(), u.Name); err == nil {
		u.Old, revs = old.ID, append(revs, "^"+old.ID.String())
	}
	return receive(t.Context(), repo, thinPack(work, revs...), u)
}
