package storage

import (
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

var errNilContent = errors.New("write: the content is nil")

// Write stores an object in the repository itself, and returns its id. A
// negative size means that it is not known. The content is not judged: see
// [object.Check].
func (r *Repository) Write(ctx context.Context, t object.Type, size int64, content io.Reader) (object.ID, error) {
	if content == nil {
		return object.ID{}, errNilContent
	}
	ctx, w, err := r.beginStoring(ctx)
	if err != nil {
		return object.ID{}, err
	}
	defer w.end(ctx)
	id, err := w.storeAnySize(ctx, t, size, content)
	if err != nil {
		return object.ID{}, err
	}
	return id, w.publishObjects(ctx)
}

// storeAnySize is store for content whose size may not be known.
func (w *writer) storeAnySize(ctx context.Context, t object.Type, size int64, content io.Reader) (object.ID, error) {
	if size >= 0 {
		return w.store(ctx, t, size, content)
	}
	held, err := spool.Fill(ctx, w.root.fs, w.root.local.Dir, content)
	if err != nil {
		return object.ID{}, err
	}
	defer held.Close()
	return w.store(ctx, t, held.Size, held.Reader())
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
	attr, err := r.routingAttribute(ctx, chain, name)
	if err != nil {
		return object.ID{}, err
	}
	if content == nil || !mayRoute(chain, attr, size) {
		return r.Write(ctx, object.TypeBlob, size, content)
	}
	if err := r.writable(); err != nil {
		return object.ID{}, err
	}

	// The content is read first, so that a slow source does not hold up gc.
	blob, err := r.holdBlob(ctx, size, content)
	if err != nil {
		return object.ID{}, err
	}
	defer blob.Close()
	ctx, w, err := r.beginWrite(ctx)
	if err != nil {
		return object.ID{}, err
	}
	defer w.end(ctx)
	id, inODB, err := w.putRouted(ctx, chain.Route(attr, blob.Size), blob)
	if inODB || err != nil {
		return id, err
	}
	return r.Write(ctx, object.TypeBlob, blob.Size, blob.Reader())
}

// routingAttribute returns the odb attribute that decides where a file goes.
func (r *Repository) routingAttribute(ctx context.Context, chain *odb.Chain, name string) (attributes.Attr, error) {
	if path.Base(name) == route.AttributesFile {
		return attributes.Attr{State: attributes.Unset}, nil // The rules stay where they can be read.
	}
	if name == "" || !chain.Routes() {
		return attributes.Attr{}, nil
	}
	matcher, err := r.routingAttributes(ctx)
	if err != nil {
		return attributes.Attr{}, err
	}
	return matcher.Get(name, route.Attribute)
}

// mayRoute reports whether a blob, whose size may not be known, could go to an ODB.
func mayRoute(chain *odb.Chain, attr attributes.Attr, size int64) bool {
	return chain.Routes() && (size < 0 || chain.Route(attr, size) != nil)
}

// storeRouted stores a file's content, of unknown size, in its ODB or else in the
// repository.
func (w *writer) storeRouted(ctx context.Context, chain *odb.Chain, attr attributes.Attr, content io.Reader) (object.ID, error) {
	if content == nil {
		return object.ID{}, errNilContent
	}
	blob, err := w.root.holdBlob(ctx, -1, content)
	if err != nil {
		return object.ID{}, err
	}
	defer blob.Close()
	id, inODB, err := w.putRouted(ctx, chain.Route(attr, blob.Size), blob)
	if inODB || err != nil {
		return id, err
	}
	return w.store(ctx, object.TypeBlob, blob.Size, blob.Reader())
}

// heldBlob is content that can be read more than once. A put needs the id before
// the content, and after a failed put the content is needed again.
type heldBlob struct {
	*spool.Spool
	hasher *object.Hasher // Has seen the content. Nil if the size was not known in time.
}

func (r *Repository) holdBlob(ctx context.Context, size int64, content io.Reader) (blob heldBlob, err error) {
	if size >= 0 {
		blob.hasher = r.format.NewHasher(object.TypeBlob, size)
		content = io.TeeReader(io.LimitReader(content, size+1), blob.hasher)
	}
	blob.Spool, err = spool.Fill(ctx, r.fs, r.local.Dir, content)
	return blob, err
}

func (b heldBlob) id(f object.Format) (object.ID, error) {
	if b.hasher == nil {
		b.hasher = f.NewHasher(object.TypeBlob, b.Size)
		if _, err := io.Copy(b.hasher, b.Reader()); err != nil {
			return object.ID{}, err
		}
	}
	id, err := b.hasher.Sum()
	if err != nil {
		return object.ID{}, fmt.Errorf("write blob: %w", err)
	}
	return id, nil
}

// putRouted puts a blob into an ODB, which may be nil. If inODB is false and there
// is no error, the caller must store the blob in the repository.
func (w *writer) putRouted(ctx context.Context, o *odb.ODB, blob heldBlob) (id object.ID, inODB bool, err error) {
	if o == nil {
		return object.ID{}, false, nil
	}
	if id, err = blob.id(w.root.format); err != nil {
		return object.ID{}, false, err
	}
	if err := w.root.unmark(ctx, id); err != nil {
		return object.ID{}, false, err
	}
	if err := o.Put(ctx, object.Info{ID: id, Type: object.TypeBlob, Size: blob.Size}, blob.Reader()); err != nil {
		return object.ID{}, false, o.Tolerate(ctx, err)
	}
	return id, true, nil
}
