package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/liveness"
)

// AttachODBOptions adjust [Repository.AttachODB].
type AttachODBOptions struct {
	// Namespace is the repository's part of the store, if it has never had one.
	// The default is a random one.
	Namespace string

	// CacheSize becomes odb.NAME.cacheSize, unless that is set. Zero leaves the
	// key unset, and a negative size means no cache.
	CacheSize int64
}

// AttachODB gives the repository a namespace in the store at a URL, by adding the
// section odb.NAME to its config. It does nothing if the config has an ODB of
// that name.
//
// If the repository had such an ODB before, it gets its old namespace back, and
// its old store too while it needs blobs from there. If it lacks objects and
// nothing says where they are, it gets no random namespace, and the error is a
// *[MissingError].
func (r *Repository) AttachODB(ctx context.Context, name, url string, opts *AttachODBOptions) (err error) {
	defer failed("attach odb "+name, &err)
	o := cmp.Or(opts, &AttachODBOptions{})
	if name == "" || url == "" {
		return errors.New("it needs a name and a URL")
	}
	c, err := r.Config(ctx)
	if err != nil || namesBackend(c.Get, name) {
		return err
	}
	place, isNew, err := r.placeFor(ctx, c, name, storeid.Binding{URL: url, Namespace: o.Namespace})
	if err != nil {
		return err
	}
	err = r.EditConfig(ctx, func(e *ConfigEdit) error {
		if namesBackend(e.Get, name) {
			return nil // Another caller came first.
		}
		setDefault := func(key, value string) {
			if _, set := e.Get("odb." + name + "." + key); !set {
				e.Set("odb."+name+"."+key, value)
			}
		}
		setDefault("url", place.URL)
		setDefault("namespace", place.Namespace)
		if o.CacheSize != 0 {
			setDefault("cacheSize", fmt.Sprint(max(o.CacheSize, 0)))
		}
		return nil
	})
	if err != nil {
		return err
	}

	// Remember the store now, so that a put refuses any other. If that fails, the first
	// put does it.
	chain, err := r.chain(ctx)
	if err != nil {
		return err
	}
	for _, o := range chain.Own() {
		if o.Name == name && isNew {
			_ = o.Adopt(ctx)
		}
	}
	return nil
}

// namesBackend reports whether a config says where an ODB's objects are.
func namesBackend(get func(key string) (string, bool), name string) bool {
	return slices.ContainsFunc([]string{"url", "subprocessCommand", "scriptCommand"}, func(key string) bool {
		_, set := get("odb." + name + "." + key)
		return set
	})
}

// placeFor returns the URL and namespace that AttachODB records, given those that
// its caller offers. isNew means that the repository needs no blob from anywhere else.
func (r *Repository) placeFor(ctx context.Context, c *Config, name string, offered storeid.Binding) (_ storeid.Binding, isNew bool, err error) {
	known, err := storeid.ReadBinding(r.fs, storeid.BindingPath(r.path("gitkeel"), name))
	if err != nil {
		return storeid.Binding{}, false, err
	}
	if known != nil && known.URL == offered.URL {
		return *known, false, nil
	}
	if namespace, set := c.Get("odb." + name + ".namespace"); set {
		return storeid.Binding{URL: offered.URL, Namespace: namespace}, false, nil
	}
	if known == nil && offered.Namespace != "" {
		return offered, false, nil
	}
	lacking, err := r.lacking(ctx)
	switch {
	case err != nil:
		return storeid.Binding{}, false, err
	case len(lacking) == 0:
		return storeid.Binding{URL: offered.URL, Namespace: cmp.Or(offered.Namespace, storeid.New())}, true, nil
	case known != nil && known.URL != "":
		return *known, false, nil
	}
	return storeid.Binding{}, false, fmt.Errorf("%w. They may be in a namespace that the config has lost: set odb.%s.namespace to it, or to a new one",
		&MissingError{IDs: lacking}, name)
}

// introduceToStores opens each ODB that has a URL, which binds the repository to
// its store and lists it there. If that fails now, the first put does it.
func (r *Repository) introduceToStores(ctx context.Context) {
	chain, err := r.chain(ctx)
	if err != nil {
		return
	}
	for _, o := range chain.Own() {
		if o.URL != "" {
			_, _ = o.Backend(ctx)
		}
	}
}

// lacking returns the objects that the refs reach and that neither the repository
// nor its ODBs hold. It walks all of history, and downloads no blob. It returns
// none where absent objects are normal: in a partial clone, and beside a helper
// that cannot say what it holds.
func (r *Repository) lacking(ctx context.Context) (_ []object.ID, err error) {
	defer vfs.Guard().Recover(&err, "pack index")
	repo, err := r.inspect(ctx, nil)
	if err != nil {
		return nil, err
	}
	defer repo.Store.Close()
	if repo.Partial {
		return nil, nil
	}
	repo.Partial = true // A missing tree is to be listed, not to end the walk.
	s, err := liveness.TakeSurvey(ctx, repo)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	err = s.Walk(ctx)
	if gap, ok := errors.AsType[*object.NotFoundError](err); ok {
		return []object.ID{gap.ID}, nil
	}
	if err != nil {
		return nil, err
	}
	absent, err := s.Absent(ctx)
	if err != nil {
		return nil, err
	}
	return repo.Chain.SurelyMissing(ctx, absent)
}
