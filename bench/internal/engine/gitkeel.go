package engine

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

type gitkeel struct{ format object.Format }

func withRepository(ctx context.Context, path string, fn func(*storage.Repository) error) error {
	r, err := storage.Open(ctx, path, nil)
	if err != nil {
		return err
	}
	return errors.Join(fn(r), r.Close())
}

// ReadObject reads one object of a repository into the sink.
func (s *Sink) ReadObject(ctx context.Context, r *storage.Repository, id object.ID) error {
	o, err := r.Read(ctx, id)
	if err != nil {
		return err
	}
	return errors.Join(s.Add(o.Type.String(), o), o.Close())
}

func (g gitkeel) IndexPack(ctx context.Context, packPath, idx string) error {
	_, err := pack.IndexFile(ctx, packPath, idx, g.format, nil)
	return err
}

func (gitkeel) Read(ctx context.Context, repo, list string, to *Sink) error {
	return withRepository(ctx, repo, func(r *storage.Repository) error {
		return eachListed(list, func(hex, _ string) error {
			id, err := object.ParseID(hex)
			if err != nil {
				return err
			}
			return to.ReadObject(ctx, r, id)
		})
	})
}

func (gitkeel) ReadAll(ctx context.Context, repo string, to *Sink) error {
	return withRepository(ctx, repo, func(r *storage.Repository) error {
		return r.ReadEach(ctx, func(info object.Info, content io.Reader) error { return to.Add(info.Type.String(), content) })
	})
}

func (gitkeel) Clone(ctx context.Context, url, dir string) error {
	r, err := wire.Clone(ctx, url, dir, nil)
	if err != nil {
		return err
	}
	return r.Close()
}

func (gitkeel) GC(ctx context.Context, repo string) error {
	return withRepository(ctx, repo, func(r *storage.Repository) error {
		_, err := r.GC(ctx, &storage.GCOptions{Full: true})
		return err
	})
}

func (g gitkeel) Compress(ctx context.Context, repo, list, dir string) error {
	return withRepository(ctx, repo, func(r *storage.Repository) error {
		b := pack.NewBuilder(g.format, r.Read, &pack.BuildOptions{NoReuse: true})
		err := eachListed(list, func(hex, path string) error {
			id, err := object.ParseID(hex)
			if err != nil {
				return err
			}
			info, err := r.Stat(ctx, id)
			if err != nil {
				return err
			}
			var hint pack.Hint
			for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
				hint = pack.NameHint(hint, []byte(name))
			}
			b.Add(info, hint)
			return nil
		})
		if err != nil {
			return err
		}
		stage := filepath.Join(dir, "stage")
		if err := os.Mkdir(stage, 0o777); err != nil {
			return err
		}
		staged, err := b.Stage(ctx, stage)
		if err != nil {
			return err
		}
		return staged.Publish(ctx, pack.OpenDir(ctx, dir))
	})
}

func (gitkeel) Log(ctx context.Context, repo, path string, n int) (ids []string, err error) {
	err = withRepository(ctx, repo, func(r *storage.Repository) error {
		for entry, err := range r.Log(ctx, &storage.LogOptions{Paths: []string{path}, Limit: n}) {
			if err != nil {
				return err
			}
			ids = append(ids, entry.ID.String())
		}
		return nil
	})
	return ids, err
}

func (gitkeel) LastCommits(ctx context.Context, repo string) (map[string]string, error) {
	last := map[string]string{}
	return last, withRepository(ctx, repo, func(r *storage.Repository) error {
		head, err := r.Resolve(ctx, "HEAD")
		if err != nil {
			return err
		}
		ids, err := r.LastCommits(ctx, head, "")
		for name, id := range ids {
			last[name] = id.String()
		}
		return err
	})
}
