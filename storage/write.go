package storage

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"path"

	"github.com/gitkeel/gitkeel/attributes"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
	"github.com/gitkeel/gitkeel/storage/internal/odb/route"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/spool"
)

// Write stores an object in the repository itself, and returns its id. A
// negative size means that it is not known. The content is not judged: see
// [object.Check].
func (r *Repository) Write(ctx context.Context, t object.Type, size int64, content io.Reader) (object.ID, error) {
	if content == nil {
		return object.ID{}, errors.New("write: the content is nil")
	}
	ctx, done, err := r.writing(ctx)
	if err != nil {
		return object.ID{}, err
	}
	defer done()
	if size < 0 {
		s, err := spool.Fill(ctx, r.fs, r.local.Dir, content)
		if err != nil {
			return object.ID{}, err
		}
		defer s.Close()
		size, content = s.Size, s.Reader()
	}
	if content, err = r.unmarkNamed(ctx, t, size, content); err != nil {
		return object.ID{}, err
	}
	if r.host != nil {
		return r.writeHosted(ctx, t, size, content)
	}
	id, err := r.local.Loose.Write(ctx, t, size, content)
	if err == nil && t == object.TypeBlob {
		err = r.unmark(ctx, id)
	}
	return id, err
}

// WriteBlob is Write for a file's content. It goes to an ODB if the attributes
// of name, a path from the top with slashes, or odb.NAME.minSize say so. The
// attributes are the work tree's, or in a bare repository HEAD's. With an
// empty name only the size counts.
//
// If the ODB fails, the blob is kept in the repository with a warning, unless
// odb.NAME.required is set.
func (r *Repository) WriteBlob(ctx context.Context, name string, size int64, content io.Reader) (object.ID, error) {
	chain, err := r.chain(ctx)
	if err != nil {
		return object.ID{}, err
	}
	var attr attributes.Attr
	if path.Base(name) == route.AttributesFile {
		attr.State = attributes.Unset
	} else if name != "" && chain.Routes() {
		m, err := r.routingAttributes(ctx)
		if err == nil {
			attr, err = m.Get(name, route.Attribute)
		}
		if err != nil {
			return object.ID{}, err
		}
	}
	return r.writeRouted(ctx, chain, attr, size, content)
}

func (r *Repository) writeRouted(ctx context.Context, chain *odb.Chain, attr attributes.Attr, size int64, content io.Reader) (object.ID, error) {
	if r.writable() != nil || content == nil || !chain.Routes() || size >= 0 && chain.Route(attr, size) == nil {
		return r.Write(ctx, object.TypeBlob, size, content)
	}
	// A put needs the id first, and a failed put needs the content again.
	var hasher *object.Hasher
	if size >= 0 {
		hasher = r.format.NewHasher(object.TypeBlob, size)
		content = io.TeeReader(io.LimitReader(content, size+1), hasher)
	}
	s, err := spool.Fill(ctx, r.fs, r.local.Dir, content)
	if err != nil {
		return object.ID{}, err
	}
	defer s.Close()
	o := chain.Route(attr, s.Size)
	if o == nil {
		return r.Write(ctx, object.TypeBlob, s.Size, s.Reader())
	}
	if hasher == nil {
		hasher = r.format.NewHasher(object.TypeBlob, s.Size)
		if _, err := io.Copy(hasher, s.Reader()); err != nil {
			return object.ID{}, err
		}
	}
	id, err := hasher.Sum()
	if err != nil {
		return object.ID{}, fmt.Errorf("write blob: %w", err)
	}
	ctx, done, err := r.writing(ctx)
	if err != nil {
		return object.ID{}, err
	}
	defer done()
	if err := r.unmark(ctx, id); err != nil {
		return object.ID{}, err
	}
	if err = o.Put(ctx, object.Info{ID: id, Type: object.TypeBlob, Size: s.Size}, s.Reader()); err == nil {
		return id, nil
	} else if err = o.Tolerate(ctx, err); err != nil {
		return object.ID{}, err
	}
	return r.Write(ctx, object.TypeBlob, s.Size, s.Reader())
}

func (r *Repository) writeBytes(ctx context.Context, t object.Type, content []byte) (object.ID, error) {
	return r.Write(ctx, t, int64(len(content)), bytes.NewReader(content))
}
