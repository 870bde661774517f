package config

import (
	"cmp"
	"os"
	"path/filepath"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// UserFiles returns the system's and the user's files in the order git reads
// them, as the environment has it.
func UserFiles() []string {
	var files []string
	if off, _ := (Entry{Value: os.Getenv("GIT_CONFIG_NOSYSTEM")}).Bool(); !off {
		files = append(files, cmp.Or(os.Getenv("GIT_CONFIG_SYSTEM"), "/etc/gitconfig"))
	}
	if global, ok := os.LookupEnv("GIT_CONFIG_GLOBAL"); ok {
		return append(files, cmp.Or(global, os.DevNull))
	}
	if xdg := XDGFile("config"); xdg != "" {
		files = append(files, xdg)
	}
	if home, err := os.UserHomeDir(); err == nil {
		files = append(files, filepath.Join(home, ".gitconfig"))
	}
	return files
}

// XDGFile returns the path of a file in the user's git directory, usually
// ~/.config/git, or "" if there is no telling where that is.
func XDGFile(name string) string {
	if dir := os.Getenv("XDG_CONFIG_HOME"); dir != "" {
		return filepath.Join(dir, "git", name)
	} else if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".config", "git", name)
	}
	return ""
}

// LoadAll loads files in order, and then overrides as [ParseOverride] reads them.
func LoadAll(fsys vfs.FS, files []string, env Env, overrides []string) (*Config, error) {
	parts := make([]*Config, len(files))
	for i, file := range files {
		var err error
		if parts[i], err = Load(fsys, file, env); err != nil {
			return nil, err
		}
	}
	last := new(Config)
	for _, arg := range overrides {
		e, err := ParseOverride(arg)
		if err != nil {
			return nil, err
		}
		last.Entries = append(last.Entries, e)
	}
	return Merge(append(parts, last)...), nil
}
