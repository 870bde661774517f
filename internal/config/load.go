package config

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/internal/wildmatch"
)

const (
	maxIncludeDepth = 10 // As in git.
	maxIncludes     = 1000
)

// Env is what includes depend on. A condition on an empty field is false.
type Env struct {
	GitDir string // For "gitdir:".
	Branch string // For "onbranch:". The checked-out branch, without "refs/heads/".
	Home   string // For "~/".

	// RemoteURLs are the remotes' URLs that other files set. The condition
	// "hasconfig:remote.*.url:" tests them, and the URLs in the file being loaded.
	RemoteURLs []string

	// Known has, by path, the content of files that are not to be read from disk.
	Known map[string][]byte
}

// Load reads a file and those that it includes. An absent file is empty.
func Load(fsys vfs.FS, path string, env Env) (*Config, error) {
	// A condition can depend on a URL that is set further down, so a first pass
	// takes all such conditions as false and finds the URLs.
	first := loader{fs: fsys, env: env}
	if err := first.load(path, 0, false); err != nil {
		return nil, err
	}
	if !first.needsURLs {
		return &first.config, nil
	}
	second := loader{fs: fsys, env: env, urls: slices.Concat(env.RemoteURLs, first.config.RemoteURLs())}
	if err := second.load(path, 0, false); err != nil {
		return nil, err
	}
	return &second.config, nil
}

// RemoteURLs returns the value of every remote.NAME.url.
func (c *Config) RemoteURLs() []string {
	var urls []string
	for _, e := range c.entries() {
		if isRemoteURL(e.Key) {
			urls = append(urls, e.Value)
		}
	}
	return urls
}

func isRemoteURL(key string) bool {
	k := splitKey(key)
	return k.section == "remote" && k.hasSub && k.name == "url"
}

// ExpandHome replaces a leading "~" or "~USER", as git does in a value that is
// a path.
func ExpandHome(path, home string) (string, error) {
	rest, ok := strings.CutPrefix(path, "~")
	if !ok {
		return path, nil
	}
	name, _, _ := strings.Cut(rest, "/")
	if name != "" {
		u, err := user.Lookup(name)
		if err != nil {
			return "", fmt.Errorf("expand %q: %v", path, err)
		}
		home = u.HomeDir
	}
	if home == "" {
		return "", fmt.Errorf("expand %q: the home directory is unknown", path)
	}
	return home + rest[len(name):], nil
}

// A loader makes one pass over a file and those that it includes.
type loader struct {
	fs        vfs.FS
	env       Env
	urls      []string // What a urlCondition tests. Empty in the first pass.
	needsURLs bool     // A urlCondition was met, so a second pass is needed.
	includes  int      // How many have been followed.
	config    Config
}

const urlCondition = "hasconfig:remote.*.url:"

// load appends a file's entries. byURL says that the file, or one that includes
// it, was included under a urlCondition.
func (l *loader) load(path string, depth int, byURL bool) error {
	l.dependOn(path)
	data, err := l.read(path)
	if vfs.Absent(err) {
		return nil
	}
	if err != nil {
		return err
	}
	if depth > maxIncludeDepth {
		return fmt.Errorf("%s: includes are nested more than %d deep: is there a cycle?", path, maxIncludeDepth)
	}
	c, err := Parse(path, data)
	if err != nil {
		return err
	}
	for _, e := range c.Entries {
		if byURL && isRemoteURL(e.Key) {
			return e.errorf("a file included by %q cannot set a remote's URL", urlCondition)
		}
		l.config.Entries = append(l.config.Entries, e)
		target, err := l.included(e)
		if err != nil {
			return e.errorf("%w", err)
		}
		if target == "" {
			continue
		}
		targetByURL := byURL || strings.HasPrefix(e.Key, "includeif."+urlCondition)
		if err := l.load(target, depth+1, targetByURL); err != nil {
			return err
		}
	}
	return nil
}

func (l *loader) read(path string) ([]byte, error) {
	if data, known := l.env.Known[path]; known {
		return data, nil
	}
	return vfs.ReadFile(l.fs, path)
}

// dependOn adds a path to those that [Config.Files] returns.
func (l *loader) dependOn(path string) {
	if !slices.Contains(l.config.files, path) {
		l.config.files = append(l.config.files, path)
	}
}

// included returns the file that an entry includes, or "".
func (l *loader) included(e Entry) (string, error) {
	k := splitKey(e.Key)
	conditional := k.section == "includeif" && k.name == "path"
	if !conditional && e.Key != "include.path" {
		return "", nil
	}
	if conditional {
		holds, err := l.conditionHolds(k.sub, e.File)
		if !holds {
			return "", err
		}
	}
	if e.Value == "" {
		return "", errors.New("the path is missing")
	}
	l.includes++
	if l.includes > maxIncludes {
		return "", fmt.Errorf("more than %d includes", maxIncludes)
	}
	path, err := ExpandHome(e.Value, l.env.Home)
	if err != nil || isAbs(path) {
		return path, err
	}
	// Not filepath.Join: it would drop "link/.." before the link is followed.
	dir, _ := filepath.Split(e.File)
	return dir + path, nil
}

func isAbs(path string) bool {
	return filepath.IsAbs(path) || path != "" && os.IsPathSeparator(path[0])
}

// conditionHolds evaluates the condition of an includeIf that is written in file.
// An unknown condition is false.
func (l *loader) conditionHolds(condition, file string) (bool, error) {
	if pattern, ok := strings.CutPrefix(condition, urlCondition); ok {
		l.needsURLs = true
		return slices.ContainsFunc(l.urls, func(url string) bool { return wildmatch.Match(pattern, url, false) }), nil
	}
	kind, pattern, ok := strings.Cut(condition, ":")
	switch {
	case ok && kind == "onbranch":
		if l.env.GitDir != "" {
			l.dependOn(filepath.Join(l.env.GitDir, "HEAD"))
		}
		return l.env.Branch != "" && wildmatch.Match(withSubtree(pattern), l.env.Branch, false), nil
	case ok && (kind == "gitdir" || kind == "gitdir/i") && l.env.GitDir != "":
		return l.matchesGitDir(pattern, file, kind == "gitdir/i")
	}
	return false, nil
}

// withSubtree makes a pattern that ends in a slash match everything below.
func withSubtree(pattern string) string {
	if strings.HasSuffix(pattern, "/") {
		return pattern + "**"
	}
	return pattern
}

// matchesGitDir reports whether the git directory matches the pattern of a "gitdir:"
// condition in file. It tries the path with symbolic links resolved, and then as
// it was given.
func (l *loader) matchesGitDir(pattern, file string, fold bool) (bool, error) {
	home := l.env.Home
	if resolved, err := l.fs.RealPath(home); home != "" && err == nil {
		home = resolved
	}
	if expanded, err := ExpandHome(pattern, filepath.ToSlash(home)); err == nil {
		pattern = expanded
	}
	if rest, ok := strings.CutPrefix(pattern, "./"); ok {
		resolved, err := l.fs.RealPath(file)
		if err != nil {
			return false, err
		}
		dir, _ := filepath.Split(resolved)
		literal := strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`)
		pattern = literal.Replace(filepath.ToSlash(dir)) + rest
	} else if !isAbs(pattern) {
		pattern = "**/" + pattern
	}
	matches := func(dir string) bool { return wildmatch.Match(withSubtree(pattern), filepath.ToSlash(dir), fold) }
	resolved, err := l.fs.RealPath(l.env.GitDir)
	if err != nil && !vfs.Absent(err) {
		return false, err
	}
	if err == nil && matches(resolved) {
		return true, nil
	}
	abs, err := filepath.Abs(l.env.GitDir)
	return err == nil && matches(abs), err
}
