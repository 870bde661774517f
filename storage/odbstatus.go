package storage

import (
	"context"
	"errors"
	"fmt"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
)

// ODBStatus describes one ODB.
type ODBStatus struct {
	Name      string // As attributes and the config know it.
	Source    string // Its URL or command; empty if the program supplied it.
	Namespace string // The repository's part of the store: odb.NAME.namespace.

	// Err says why the ODB cannot be reached or listed, and is nil if all is well. If
	// it matches [object.ErrCorrupt], it names damaged objects. The counts below leave
	// those out.
	Err error

	// Capabilities lists what a helper that the config names can do. It is empty for
	// any other backend, which counts as having every capability.
	Capabilities []string

	// Objects and Bytes count all that it holds. Both are -1 if it cannot say.
	Objects, Bytes int64

	// CacheLimit is odb.NAME.cacheSize, or -1 if that is unset. In that case downloads
	// are kept as loose objects, so CachedObjects and CachedBytes count the loose
	// objects that the ODB has too.
	CacheLimit                 int64
	CachedObjects, CachedBytes int64
}

// ODBStatus lists the content of each ODB, in lookup order, and sums it up. An
// ODB that fails is reported in its own entry.
func (r *Repository) ODBStatus(ctx context.Context) ([]ODBStatus, error) {
	chain, err := r.chain(ctx)
	if err != nil {
		return nil, err
	}
	all := make([]ODBStatus, len(chain.Own()))
	for i, o := range chain.Own() {
		s := &all[i]
		*s = ODBStatus{Name: o.Name, Source: o.Source(), Namespace: o.Namespace, CacheLimit: o.CacheSize}
		s.Err = r.fillODBStatus(ctx, o, s)
		if s.Err != nil && !errors.Is(s.Err, object.ErrCorrupt) {
			s.Objects, s.Bytes = -1, -1
		}
		if errors.Is(s.Err, errors.ErrUnsupported) {
			s.Err = nil
		}
		if o.Cache != nil {
			objects, used, err := o.Cache.Usage()
			if err != nil {
				return nil, err
			}
			s.CachedObjects, s.CachedBytes = int64(objects), used
		}
	}
	return all, ctx.Err()
}

// fillODBStatus sets the capabilities and the counts in s by listing the ODB. It
// counts cached copies only if they are kept as loose objects.
func (r *Repository) fillODBStatus(ctx context.Context, o *odb.ODB, s *ODBStatus) error {
	backend, err := o.Backend(ctx)
	if err != nil {
		return err
	}
	if o.IsUnmade(ctx) { // That is how it starts, unless blobs are missing.
		lacking, err := r.lacking(ctx)
		if err != nil {
			return err
		}
		if len(lacking) > 0 {
			return fmt.Errorf("no store is at %s, and the repository lacks %s", r.anchored(o.URL), describe(lacking))
		}
	}
	h, err := o.Helper(ctx)
	if h != nil {
		s.Capabilities, err = h.Capabilities(ctx)
	}
	if err != nil {
		return err
	}
	for info, err := range backend.List(ctx) {
		if err != nil {
			return err
		}
		s.Objects++
		s.Bytes += info.Size
		if o.CacheSize == odb.KeepLocal && info.ID.Format() == r.format {
			if file, err := r.fs.Stat(r.local.Loose.Path(info.ID)); err == nil {
				s.CachedObjects++
				s.CachedBytes += file.Size()
			}
		}
	}
	return nil
}
