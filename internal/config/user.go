package config

import (
	"cmp"
	"os"
	"path/filepath"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// UserFiles returns the system's and the user's files in the order git reads
// them. It heeds GIT_CONFIG_NOSYSTEM, GIT_CONFIG_SYSTEM and GIT_CONFIG_GLOBAL.
func UserFiles() []string {
	var files []string
	noSystem, _ := Entry{Value: os.Getenv("GIT_CONFIG_NOSYSTEM")}.Bool()
	if !noSystem {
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
// ~/.config/git, or "" if the home directory is unknown.
func XDGFile(name string) string {
	if dir := os.Getenv("XDG_CONFIG_HOME"); dir != "" {
		return filepath.Join(dir, "git", name)
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".config", "git", name)
	}
	return ""
}

// LoadAll loads the files in order. The overrides, in the form that
// [ParseOverride] reads, come last and so outrank them.
func LoadAll(fsys vfs.FS, files []string, env Env, overrides []string) (*Config, error) {
	parts := make([]*Config, len(files))
	for i, file := range files {
		part, err := Load(fsys, file, env)
		if err != nil {
			return nil, err
		}
		parts[i] = part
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
