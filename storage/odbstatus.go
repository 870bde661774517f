package storage

import (
	"context"
	"errors"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
)

// ODBStatus describes one ODB.
type ODBStatus struct {
	Name      string
	Source    string // Its URL or command; empty if the program supplied it.
	Namespace string

	// Err says why it cannot be reached or listed. It is nil if all is well.
	// If it matches [object.ErrCorrupt], it names damaged objects, which are not counted.
	Err error

	// Capabilities are a helper's. Any other backend has them all.
	Capabilities []string

	// Objects and Bytes count all that it holds. Both are -1 if it cannot say.
	Objects, Bytes int64

	// CacheLimit is odb.NAME.cacheSize. If that is unset it is -1, and the
	// cached copies are the loose objects that the ODB has too.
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
		s.Err = r.tally(ctx, o, s)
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

func (r *Repository) tally(ctx context.Context, o *odb.ODB, s *ODBStatus) error {
	backend, err := o.Backend(ctx)
	if err != nil {
		return err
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
		s.Objects, s.Bytes = s.Objects+1, s.Bytes+info.Size
		if o.CacheSize == odb.KeepLocal && info.ID.Format() == r.format {
			if file, err := r.fs.Stat(r.local.Loose.Path(info.ID)); err == nil {
				s.CachedObjects, s.CachedBytes = s.CachedObjects+1, s.CachedBytes+file.Size()
			}
		}
	}
	return nil
}
