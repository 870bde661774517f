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
	"github.com/gitkeel/gitkeel/external/dirodb"
	"github.com/gitkeel/gitkeel/external/helper"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
)

const forever = 100 * 365 * 24 * time.Hour

// odbSet keeps the chain of ODBs in step with the config.
type odbSet struct {
	env     odb.Env
	caching atomic.Pointer[odb.Chain] // The chain, if it has a bounded cache.

	mu     sync.Mutex
	config *Config // What chain was built from.
	chain  *odb.Chain
	all    map[odb.Policy]*odb.ODB // With those of earlier configs, which may be in use. Nil once closed.
}

func (s *odbSet) init(r *Repository) {
	s.all = map[odb.Policy]*odb.ODB{}
	s.env = odb.Env{
		FS: r.fs, Loose: r.local.Loose, Logger: r.opts.Logger, Open: r.openBackend,
		TempDir: r.local.Dir, CacheDir: r.path("gitkeel", "cache"),
	}
}

func (s *odbSet) close() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, o := range s.all {
		err = errors.Join(err, o.Close())
	}
	s.all = nil
	return err
}

// chain returns the ODBs that the options and the present config name.
func (r *Repository) chain(ctx context.Context) (*odb.Chain, error) {
	c, err := r.Config(ctx)
	if err != nil {
		return nil, err
	}
	s := &r.odbs
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.all == nil {
		return nil, local.ErrClosed
	} else if s.config == c {
		return s.chain, nil
	}
	policies, err := r.policies(c)
	if err != nil {
		return nil, err
	}
	var bound, unbound []*odb.ODB
	for _, p := range policies {
		if s.all[p] == nil {
			s.all[p] = odb.New(p, &s.env)
		}
		if p.Source() != "" || r.supplied(p.Name) != nil {
			bound = append(bound, s.all[p])
		} else {
			unbound = append(unbound, s.all[p])
		}
	}
	s.config, s.chain = c, odb.NewChain(&s.env, bound, unbound)
	if s.caching.Store(nil); slices.ContainsFunc(bound, func(o *odb.ODB) bool { return o.Cache != nil }) {
		s.caching.Store(s.chain)
	}
	return s.chain, nil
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
		} else if i < len(s.opts.ODBs) {
			p.URL, p.Process, p.Script = "", "", ""
		}
		if s.host != nil && p.CacheSize == odb.KeepLocal {
			p.CacheSize = 0 // Nothing would bound the loose objects.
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
	if s.host != nil && s.anchored(url) != url {
		return nil, fmt.Errorf("%q is relative, and a cluster's repository has no lasting directory", url)
	}
	url = s.anchored(url)
	scheme, path, _ := strings.Cut(url, ":")
	if s.opts.OpenODB != nil {
		return s.opts.OpenODB(ctx, url, namespace)
	} else if scheme == "dir" && path != "" {
		return dirodb.Open(ctx, path, namespace)
	}
	return nil, fmt.Errorf("opening a %q URL takes Options.OpenODB", scheme)
}

// ODBNames returns the names of the repository's ODBs, in lookup order.
func (r *Repository) ODBNames(ctx context.Context) ([]string, error) {
	chain, err := r.chain(ctx)
	if err != nil {
		return nil, err
	}
	names := make([]string, len(chain.ODBs))
	for i, o := range chain.ODBs {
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
	for _, o := range chain.ODBs {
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
