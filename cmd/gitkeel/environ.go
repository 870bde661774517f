package main

import (
	"os"
	"path/filepath"

	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/storage"
)

// readEnvConfig puts the settings of the environment before those of -c.
func (a *app) readEnvConfig() error {
	settings, err := config.EnvOverrides(os.LookupEnv)
	a.config = append(settings, a.config...)
	return err
}

// warnOfLayout names the variables that would make git look elsewhere.
func (a *app) warnOfLayout() {
	for _, name := range []string{"GIT_OBJECT_DIRECTORY", "GIT_ALTERNATE_OBJECT_DIRECTORIES", "GIT_COMMON_DIR", "GIT_WORK_TREE"} {
		if os.Getenv(name) != "" {
			a.logger.Warn("ignoring " + name)
		}
	}
}

// otherIndex reports whether git is using an index that maintenance does not know of.
func otherIndex(repo *storage.Repository) bool {
	used, err := os.Stat(os.Getenv("GIT_INDEX_FILE"))
	own, _ := os.Stat(filepath.Join(repo.Dir(), "index"))
	return err == nil && !os.SameFile(used, own)
}
