package main

import (
	"os"
	"path/filepath"
	"strings"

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

// warnOfUnrecordedODB is for commands that send incoming blobs to ODBs.
func (a *app) warnOfUnrecordedODB() {
	for _, setting := range a.config {
		key, _, _ := strings.Cut(strings.ToLower(setting), "=")
		if strings.HasPrefix(key, "odb.") && (strings.HasSuffix(key, ".url") || strings.HasSuffix(key, "command")) {
			a.logger.Warn(key + " is set for this command only, so later ones will miss the blobs that go there; 'clone -c' records a setting")
		}
	}
}
