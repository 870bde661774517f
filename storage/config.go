package storage

import (
	"bytes"
	"cmp"
	"context"
	"iter"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/internal/hosted"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

// lockWait is how long to wait for another writer of the config or shallow file.
const lockWait = time.Second

// Config is a repository's configuration at one moment. A key is
// "section.name" or "section.subsection.name", and only the subsection is
// case-sensitive.
type Config struct {
	config *config.Config

	// These tell whether the files have changed since.
	ownIsCurrent func() bool // The repository's own file.
	others       fileVersions
}

// Get returns the last value of a key.
func (c *Config) Get(key string) (string, bool) { return c.config.Get(key) }

// All returns every value of a key, in order.
func (c *Config) All(key string) []string { return c.config.All(key) }

// Bool returns a key's value as git reads a boolean, or unset if it has none.
func (c *Config) Bool(key string, unset bool) (bool, error) { return c.config.Bool(key, unset) }

// Int returns a key's value as git reads a number, or unset if it has none.
func (c *Config) Int(key string, unset int64) (int64, error) { return c.config.Int(key, unset) }

// Subsections returns those of a section, in order of first appearance.
func (c *Config) Subsections(section string) []string { return c.config.Subsections(section) }

// Entries yields every key and value in order, with section and name in lower case.
func (c *Config) Entries() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for _, e := range c.config.Entries {
			if !yield(e.Key, e.Value) {
				return
			}
		}
	}
}

// Config returns the present configuration. It reads the files again only if
// one has changed.
func (r *Repository) Config(ctx context.Context) (*Config, error) {
	if c := r.config.Load(); c != nil && c.ownIsCurrent() && c.others.areCurrent(r.fs) {
		return c, nil
	}
	c, err := r.loadConfig(ctx)
	if err == nil {
		r.config.Store(c)
	}
	return c, err
}

// ownConfig returns the repository's own config file, parsed without its includes.
func (r *Repository) ownConfig() (*config.Config, error) {
	text, _, err := r.home.readFile(hosted.Config)
	if err != nil {
		return nil, err
	}
	return config.Parse(r.path("config"), text)
}

func (r *Repository) loadConfig(ctx context.Context) (*Config, error) {
	ownPath := r.path("config")
	text, isCurrent, err := r.home.readFile(hosted.Config)
	if err != nil {
		return nil, err
	}
	own, err := config.Parse(ownPath, text)
	if err != nil {
		return nil, err
	}

	// Later files override earlier ones.
	var files []string
	if r.opts.UserConfig {
		files = config.UserFiles()
	}
	files = append(files, ownPath)
	workTreeFile, err := r.workTreeConfig(own)
	if err != nil {
		return nil, err
	}
	if workTreeFile != "" {
		files = append(files, workTreeFile)
	}

	env := config.Env{
		GitDir:     r.layout.GitDir,
		Branch:     r.configBranch(ctx),
		RemoteURLs: own.RemoteURLs(),
		Known:      map[string][]byte{ownPath: text},
	}
	env.Home, _ = os.UserHomeDir()
	c := &Config{ownIsCurrent: isCurrent, others: fileVersions{}}
	c.config, err = config.LoadAll(versionNotingFS{r.fs, c.others}, files, env, r.opts.Config)
	return c, err
}

// configBranch returns the branch that an includeIf condition sees.
func (r *Repository) configBranch(ctx context.Context) string {
	var target string
	if r.refs != nil {
		head, _ := r.refs.Get(ctx, "HEAD")
		target = head.Target
	} else if data, err := vfs.ReadFile(r.fs, filepath.Join(r.layout.GitDir, "HEAD")); err == nil {
		target = strings.TrimSpace(strings.TrimPrefix(string(data), "ref:"))
	}
	if branch, ok := strings.CutPrefix(target, "refs/heads/"); ok {
		return branch
	}
	return ""
}

// ConfigEdit is a change in the making to the repository's own config file. If
// one of its calls is invalid, [Repository.EditConfig] reports that.
type ConfigEdit struct {
	name string
	data []byte
	err  error
}

// Get returns the last value of a key in the file, as edited so far.
func (e *ConfigEdit) Get(key string) (string, bool) {
	c, _ := config.Parse(e.name, e.data)
	return c.Get(key)
}

// Set makes value the only one for key.
func (e *ConfigEdit) Set(key, value string) { e.apply(config.Set(e.data, key, value)) }

// Add gives key one more value.
func (e *ConfigEdit) Add(key, value string) { e.apply(config.Add(e.data, key, value)) }

// Unset removes every value of key.
func (e *ConfigEdit) Unset(key string) { e.apply(config.Unset(e.data, key)) }

func (e *ConfigEdit) apply(data []byte, err error) {
	if e.err == nil {
		e.data, e.err = data, err
	}
}

// EditConfig calls edit under git's lock on the config file, and saves all of
// its changes or none. The rest of the file stays byte for byte. It refuses
// settings with which the repository would not open, but reads no included file.
func (r *Repository) EditConfig(ctx context.Context, edit func(*ConfigEdit) error) error {
	if err := r.writable(); err != nil {
		return err
	}
	changed := false
	err := r.home.editFile(ctx, hosted.Config, func(before []byte) ([]byte, error) {
		after, err := r.editedConfig(r.path("config"), before, edit)
		changed = err == nil && !bytes.Equal(after, before)
		return after, err
	})
	if changed {
		r.config.Store(nil) // A file's size and time may fail to show a change.
	}
	return err
}

func (s *shared) editedConfig(name string, before []byte, edit func(*ConfigEdit) error) ([]byte, error) {
	old, err := config.Parse(name, before)
	if err != nil {
		return nil, err
	}
	e := &ConfigEdit{name: name, data: before}
	if err := edit(e); err != nil || e.err != nil {
		return nil, cmp.Or(err, e.err)
	}
	after, err := config.Parse(name, e.data)
	if err == nil {
		err = s.wouldOpen(old, after)
	}
	return e.data, err
}
