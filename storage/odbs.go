package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/helper"
	"github.com/gitkeel/gitkeel/internal/dirstore"
	"github.com/gitkeel/gitkeel/internal/ondemand"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
)

const forever = 100 * 365 * 24 * time.Hour

// odbSet keeps the chain of ODBs in step with the config and the alternates.
type odbSet struct {
	repo    *Repository
	env     odb.Env
	caching atomic.Pointer[odb.Chain] // The chain, if it has a bounded cache.

	mu      sync.Mutex
	config  *Config                 // What bound and unbound were built from.
	bound   []*odb.ODB              // Those with a backend, in order.
	unbound []*odb.ODB              // Config sections that name no backend.
	all     map[odb.Policy]*odb.ODB // With those of earlier configs, which may be in use. Nil once closed.
	lenders map[string]*Repository  // By objects directory. Nil for one that is no repository's.
	chain   *odb.Chain
}

// init readies the set of r. user is the home of the repository that reads through
// it, which is a borrower if r is its lender.
func (s *odbSet) init(r *Repository, user home) {
	s.repo = r
	s.all = map[odb.Policy]*odb.ODB{}
	s.lenders = map[string]*Repository{}
	s.env = odb.Env{
		FS: r.fs, Loose: r.local.Loose, Logger: r.opts.Logger, Open: r.openBackend, Anchor: r.anchored,
		TempDir: r.local.Dir, CacheDir: blobCacheDir(r.path()), Caches: r.opts.BlobCaches.pool(),
	}
	user.configureODBs(&s.env)
}

func (s *odbSet) close() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, o := range s.all {
		err = errors.Join(err, o.Close())
	}
	for _, lender := range s.lenders {
		if lender != nil {
			err = errors.Join(err, lender.odbs.close())
		}
	}
	s.all = nil
	return err
}

// chain returns the ODBs that the options and the present config name, and those
// of the repositories that this one borrows from.
func (r *Repository) chain(ctx context.Context) (*odb.Chain, error) {
	s := &r.odbs
	c, err := r.Config(ctx)
	if err != nil {
		return nil, err
	}
	alternates, err := local.Alternates(r.fs, r.local.Dir)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.follow(c); err != nil {
		return nil, err
	}
	borrowed := s.borrow(ctx, alternates)
	if s.chain != nil && slices.Equal(s.chain.Borrowed(), borrowed) {
		return s.chain, nil
	}
	s.chain = odb.NewChain(&s.env, s.bound, s.unbound, borrowed)
	s.caching.Store(nil)
	if slices.ContainsFunc(s.chain.ODBs, func(o *odb.ODB) bool { return o.Cache != nil }) {
		s.caching.Store(s.chain)
	}
	return s.chain, nil
}

// follow brings bound and unbound up to date with a config. The caller holds mu.
func (s *odbSet) follow(c *Config) error {
	if s.all == nil {
		return local.ErrClosed
	}
	if s.config == c {
		return nil
	}
	policies, err := s.repo.policies(c)
	if err != nil {
		return err
	}
	s.config, s.chain = c, nil
	s.bound, s.unbound = nil, nil
	for _, p := range policies {
		if s.all[p] == nil {
			s.all[p] = odb.New(p, &s.env)
		}
		if p.Source() != "" || s.repo.supplied(p.Name) != nil {
			s.bound = append(s.bound, s.all[p])
		} else {
			s.unbound = append(s.unbound, s.all[p])
		}
	}
	return nil
}

func (s *shared) policies(c *Config) ([]odb.Policy, error) {
	var names []string
	for _, o := range s.opts.ODBs {
		if o.Name == "" || o.Backend == nil || slices.Contains(names, o.Name) {
			return nil, fmt.Errorf("odb %q: each of Options.ODBs needs a name of its own and a backend", o.Name)
		}
		names = append(names, o.Name)
	}
	for _, name := range c.Subsections("odb") {
		if !s.opts.NoConfigODBs && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	policies := make([]odb.Policy, len(names))
	for i, name := range names {
		p, err := odb.ReadPolicy(c.config, name)
		if err != nil {
			return nil, err
		}
		if i < len(s.opts.ODBs) {
			p.URL, p.Process, p.Script = "", "", ""
		}
		policies[i] = p
	}
	virtual, err := c.Bool("core.virtualizeObjects", false)
	if !virtual || err != nil || s.opts.NoConfigODBs {
		return policies, err
	}
	p, err := odb.ReadPolicy(c.config, "read-object")
	hooks, _ := c.Get("core.hooksPath")
	p.Process, p.Hook = filepath.Join(absolute(s.top(), cmp.Or(hooks, s.path("hooks"))), "read-object"), true
	if _, absent := s.fs.Stat(p.Process); absent == nil {
		policies = append(policies, p)
	}
	return policies, err
}

// top returns where relative paths in git's own config keys start.
func (s *shared) top() string { return cmp.Or(s.layout.WorkTree, s.layout.GitDir) }

func absolute(dir, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(dir, path)
}

// helperDir returns where helpers run. Work trees share their objects, so a
// linked one must not give a helper another store.
func (s *shared) helperDir() string {
	if s.layout.GitDir != s.layout.CommonDir {
		return s.layout.Home()
	}
	return s.top()
}

func (s *shared) supplied(name string) external.Backend {
	for _, o := range s.opts.ODBs {
		if o.Name == name {
			return o.Backend
		}
	}
	return nil
}

func (r *Repository) openBackend(ctx context.Context, p *odb.Policy) (external.Backend, error) {
	switch {
	case p.URL != "":
		return r.openURL(ctx, p.URL, p.Namespace)
	case p.Source() == "":
		if b := r.supplied(p.Name); b != nil {
			return b, nil
		}
		return nil, errors.New("it has no url, subprocessCommand or scriptCommand")
	case !r.opts.RunHelpers:
		return nil, errors.New("it is a helper command, and this program did not set Options.RunHelpers")
	case !r.layout.Owned(r.fs):
		return nil, fmt.Errorf("not running its helper, because another user owns %s", r.layout.GitDir)
	}
	return helper.New(helper.Config{
		Command: p.Source(), Script: p.Script != "", Program: p.Hook, Processes: p.Processes, Timeout: cmp.Or(p.Timeout, forever),
		Format: r.format, Dir: r.helperDir(), GitDir: r.layout.CommonDir, Logger: r.opts.Logger.With("odb", p.Name),
		Local: func(ctx context.Context, id object.ID) (*object.Reader, error) {
			return inView(ctx, r.local, id, (*local.View).Read)
		},
	}), nil
}

// anchored makes the path in an ODB's URL independent of where the process runs,
// and of the work tree.
func (s *shared) anchored(url string) string {
	if scheme, path, _ := strings.Cut(url, ":"); (scheme == "dir" || scheme == "pebble") && path != "" {
		return scheme + ":" + absolute(s.layout.Home(), path)
	}
	return url
}

func (s *shared) openURL(ctx context.Context, url, namespace string) (external.Backend, error) {
	url = s.anchored(url)
	scheme, path, _ := strings.Cut(url, ":")
	if s.opts.OpenODB != nil {
		return s.opts.OpenODB(dirstore.WithSharing(ctx, s.sharing), url, namespace)
	}
	if scheme == "dir" && path != "" {
		return ondemand.OpenDir(ctx, s.fs, path, namespace)
	}
	return nil, fmt.Errorf("opening a %q URL takes Options.OpenODB", scheme)
}

// ODBNames returns the names of the repository's ODBs, in lookup order.
func (r *Repository) ODBNames(ctx context.Context) ([]string, error) {
	chain, err := r.chain(ctx)
	if err != nil {
		return nil, err
	}
	names := make([]string, len(chain.Own()))
	for i, o := range chain.Own() {
		names[i] = o.Name
	}
	return names, nil
}

// InitODBs sends "init" to each helper, which may then add objects and refs to
// the repository, and rescans. A clone or fetch does this before it negotiates.
func (r *Repository) InitODBs(ctx context.Context) error {
	chain, err := r.chain(ctx)
	if err != nil {
		return err
	}
	for _, o := range chain.Own() {
		h, err := o.Helper(ctx)
		if h != nil {
			err = o.Named(h.Init(ctx))
		}
		if err != nil {
			return err
		}
	}
	return r.Rescan(ctx)
}
