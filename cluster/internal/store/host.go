package store

import (
	"bytes"
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/gitkeel/gitkeel/internal/hosted"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/refs"
)

// This file makes a Repo a [hosted.Host], which is how package storage writes to it.
var _ hosted.Host = (*Repo)(nil)

// Packs implements hosted.Host.
func (r *Repo) Packs() pack.Store { return r }

// ReadFile implements hosted.Host.
func (r *Repo) ReadFile(file hosted.File) []byte {
	if file == hosted.Shallow {
		return r.latest().shallow
	}
	return r.latest().config
}

// EditFile implements hosted.Host.
func (r *Repo) EditFile(ctx context.Context, file hosted.File, edit hosted.Edit) error {
	return r.change(ctx, nil, func(c *change) error { return r.queueEdit(c, file, edit) })
}

func (r *Repo) queueEdit(c *change, file hosted.File, edit hosted.Edit) error {
	text := &c.config
	if file == hosted.Shallow {
		text = &c.shallow
	}
	after, err := edit(bytes.Clone(*text))
	if err != nil || bytes.Equal(after, *text) {
		return err
	}
	if file == hosted.Config {
		r.queueFormerPlaces(c, c.config, after)
	}
	*text = append([]byte{}, after...) // Nil would be NULL.
	c.batch.Queue("UPDATE gitkeel_repos SET config = $2, shallow = $3 WHERE id = $1", r.ID, c.config, c.shallow)
	return nil
}

// Mark implements hosted.Host.
func (r *Repo) Mark() hosted.Mark { return hosted.Mark(r.latest().prunes) }

// uploaded is what Upload returns, and Commit lists.
type uploaded []*file

func (u uploaded) Names() []string {
	names := make([]string, len(u))
	for i, f := range u {
		names[i] = f.Name
	}
	return names
}

// Upload implements hosted.Host.
func (r *Repo) Upload(ctx context.Context, uploads []pack.Upload) (hosted.Uploaded, error) {
	files, err := r.upload(ctx, uploads)
	if err != nil {
		return nil, err
	}
	return uploaded(files), nil
}

// Commit implements hosted.Host.
func (r *Repo) Commit(ctx context.Context, wanted hosted.Change) error {
	return r.commit(ctx, wanted, true)
}

// commit makes a change in one database transaction. It looks at wanted.Since only
// if checkMark is set.
func (r *Repo) commit(ctx context.Context, wanted hosted.Change, checkMark bool) error {
	// The refs to compare are read in the round trip that locks the repository.
	var reads *pgx.Batch
	var updates []refs.Update
	var related refColumns
	if wanted.Refs != nil {
		var err error
		if updates, err = refs.Validate(wanted.Refs.Updates); err != nil {
			return err
		}
		reads = new(pgx.Batch)
		Refs{r}.queueRelated(reads, updates, &related)
	}
	if len(wanted.Uploads) > 0 {
		defer r.Wrote.Store(true)
	}
	return r.change(ctx, reads, func(c *change) error {
		if wanted.Refs != nil {
			if checkMark && wanted.Since != hosted.Mark(c.prunes) {
				return hosted.ErrPruned
			}
			if err := r.queueRefs(ctx, c, updates, related, wanted.Refs.Prepared); err != nil {
				return err
			}
		}
		for _, upload := range wanted.Uploads {
			files, ours := upload.(uploaded)
			if !ours {
				return fmt.Errorf("%q were not uploaded to this cluster", upload.Names())
			}
			r.queuePublish(c, files)
		}
		if wanted.Shallow != nil {
			return r.queueEdit(c, hosted.Shallow, wanted.Shallow)
		}
		return nil
	})
}

// queueRefs compares updates with the refs that were read, calls prepared, which may
// be nil, and has the change make them.
func (r *Repo) queueRefs(ctx context.Context, c *change, updates []refs.Update, related refColumns, prepared func(context.Context) error) error {
	list, err := related.decode()
	if err != nil {
		return err
	}
	before, err := refs.Compare(ctx, list, updates)
	if err != nil {
		return err
	}
	if prepared != nil {
		if err := prepared(context.WithValue(ctx, callbackKey{r}, c)); err != nil {
			return err
		}
	}
	Refs{r}.queueUpdates(c, updates, before)
	return nil
}
