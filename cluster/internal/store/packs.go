package store

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"path"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/cluster/internal/diskcache"
	"github.com/gitkeel/gitkeel/internal/hosted"
	"github.com/gitkeel/gitkeel/pack"
)

const (
	// maxInline is the size of the largest file, other than a pack, that is kept
	// in its row. With it, a small push is one request to S3.
	maxInline = 2 << 10

	// maxWhole is the size of the largest pack that is not read in ranges.
	maxWhole = 4 << 20

	parallel = 8 // Requests to S3 for one call.
)

var errSwept = errors.New("an upload took longer than the grace period, and has been swept")

// List implements pack.Store.
func (r *Repo) List(ctx context.Context) ([]pack.FileInfo, error) {
	state, err := r.current(ctx)
	if err != nil {
		return nil, err
	}
	return state.list(), nil
}

func (s *snapshot) list() []pack.FileInfo {
	infos := make([]pack.FileInfo, len(s.files))
	for i, f := range s.files {
		infos[i] = f.FileInfo
	}
	return infos
}

// Open implements pack.Store. The File keeps its content for the grace period
// after it is retired.
func (r *Repo) Open(ctx context.Context, name string) (pack.File, error) {
	state, err := r.current(ctx)
	if err != nil {
		return nil, err
	}
	f := state.file(name)
	if f == nil {
		return nil, fmt.Errorf("%s: %w", name, fs.ErrNotExist)
	}
	if path.Ext(name) == ".idx" { // The caller is about to open every pack.
		state.prefetch.Do(func() { r.store.prefetch(ctx, state) })
	}
	switch {
	case f.key == "":
		return inlineFile{bytes.NewReader(f.data), f.data}, nil
	case f.readInRanges():
		return r.store.cache.Ranged(f.object(), func() { r.WantsReopen.Store(true) }), nil
	}
	return r.store.cache.Whole(ctx, f.object())
}

func (f *file) readInRanges() bool { return f.Size > maxWhole && path.Ext(f.Name) == ".pack" }

func (f *file) object() diskcache.Object {
	return diskcache.Object{Key: f.key, Size: f.Size, Sums: f.data}
}

// prefetch downloads in parallel the files that opening all the packs would
// download one at a time.
func (s *Store) prefetch(ctx context.Context, state *snapshot) {
	var group errgroup.Group
	group.SetLimit(parallel)
	for _, f := range state.files {
		ext := path.Ext(f.Name)
		openedWithPack := ext == ".pack" || ext == ".idx" || ext == ".rev"
		if !openedWithPack || f.key == "" || f.readInRanges() || s.cache.Has(f.key) {
			continue
		}
		if !s.cache.CouldHold(f.Size) {
			continue // Opening it would have to download it again.
		}
		group.Go(func() error {
			cached, err := s.cache.Whole(ctx, f.object())
			if err != nil {
				return err
			}
			return cached.Close()
		})
	}
	_ = group.Wait() // Opening the packs meets the same errors.
}

// inlineFile is a file whose content is in its row.
type inlineFile struct {
	*bytes.Reader
	data []byte
}

func (f inlineFile) Map() ([]byte, error) { return f.data, nil }
func (inlineFile) Close() error           { return nil }

// Publish implements pack.Store. The files appear together.
func (r *Repo) Publish(ctx context.Context, uploads []pack.Upload) error {
	files, err := r.Upload(ctx, uploads)
	if err != nil {
		return err
	}
	return r.Commit(ctx, hosted.Change{Uploads: []hosted.Uploaded{files}})
}

// upload makes files durable without listing them. Until a change lists them,
// their keys are garbage.
func (r *Repo) upload(ctx context.Context, uploads []pack.Upload) ([]*file, error) {
	files := make([]*file, len(uploads))
	var keys []string
	for i, u := range uploads {
		if err := checkName(u.Name); err != nil {
			return nil, err
		}
		files[i] = &file{FileInfo: pack.FileInfo{Name: u.Name, Size: u.Size}, data: []byte{}}
		if u.Size > maxInline || u.Size > 0 && path.Ext(u.Name) == ".pack" {
			files[i].key = newKey(r.ID, u.Name)
			keys = append(keys, files[i].key)
		}
	}
	if err := r.store.recordUploads(ctx, keys, r.store.grace); err != nil {
		return nil, err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for i, u := range uploads {
		group.Go(func() error {
			if err := r.store.save(ctx, files[i], u.Content); err != nil {
				return fmt.Errorf("upload %s: %w", u.Name, err)
			}
			return nil
		})
	}
	return files, group.Wait()
}

func newKey(repo ID, name string) string {
	return "v1/" + repo.String() + "/" + strings.ToLower(rand.Text()) + "-" + name
}

// repoOfKey returns the repository that newKey made a key for, or else the zero ID.
func repoOfKey(key string) ID {
	raw, err := hex.DecodeString(path.Base(path.Dir(key)))
	if err != nil || len(raw) != len(ID{}) {
		return ID{}
	}
	return ID(raw)
}

// save sets a file's data, and uploads it if it has a key.
func (s *Store) save(ctx context.Context, f *file, content io.ReaderAt) error {
	if f.key == "" {
		f.data = make([]byte, f.Size)
		_, err := io.ReadFull(io.NewSectionReader(content, 0, f.Size), f.data)
		return err
	}
	o, err := s.cache.Add(f.object(), content)
	if err != nil {
		return err
	}
	f.data = o.Sums
	return s.put(ctx, f.key, f.Size, io.NewSectionReader(content, 0, f.Size))
}

// queuePublish has a change list uploaded files, in place of any with their names.
func (r *Repo) queuePublish(c *change, files []*file) {
	for _, f := range files {
		r.queueRetire(c, []string{f.Name}, math.MaxInt64)
		c.batch.Queue("INSERT INTO gitkeel_files VALUES ($1, $2, $3, now(), $4, $5, $6)", r.ID, f.Name, f.Size, c.version+1, f.key, f.data)
		if f.key != "" {
			c.keys = append(c.keys, f.key)
		}
	}
}

// Retire implements pack.Store. The files go together.
func (r *Repo) Retire(ctx context.Context, names []string) error {
	for _, name := range names {
		if err := checkName(name); err != nil {
			return err
		}
	}
	return r.change(ctx, nil, func(c *change) error {
		r.queueRetire(c, names, math.MaxInt64)
		return nil
	})
}

// queueRetire has a change turn the named files into garbage. It spares those that
// were published after a version.
func (r *Repo) queueRetire(c *change, names []string, version int64) {
	c.batch.Queue(`
		WITH gone AS (DELETE FROM gitkeel_files WHERE repo = $1 AND name = ANY ($2) AND version <= $3 RETURNING key)
		INSERT INTO gitkeel_garbage SELECT key, now() + $4::interval FROM gone WHERE key <> ''`, r.ID, names, version, r.store.grace)
}

// checkName admits what is safe in a key and in the name of a cached file.
func checkName(name string) error {
	forbidden := func(c rune) bool {
		return !strings.ContainsRune("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.", c)
	}
	if name == "" || len(name) > 200 || name[0] == '.' || strings.ContainsFunc(name, forbidden) {
		return fmt.Errorf("pack store: file name %q: %w", name, fs.ErrInvalid)
	}
	return nil
}
