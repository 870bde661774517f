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

// warnOfLayout warns of each variable that tells git where a part of the
// repository is, and that gitkeel ignores.
func (a *app) warnOfLayout() {
	for _, name := range []string{"GIT_OBJECT_DIRECTORY", "GIT_ALTERNATE_OBJECT_DIRECTORIES", "GIT_COMMON_DIR", "GIT_WORK_TREE"} {
		if os.Getenv(name) != "" {
			a.logger.Warn("ignoring " + name)
		}
	}
}

// usesOtherIndex reports whether GIT_INDEX_FILE names an index other than the
// repository's own. Maintenance does not read it, and would take its blobs for
// unused.
func usesOtherIndex(repo *storage.Repository) bool {
	used, err := os.Stat(os.Getenv("GIT_INDEX_FILE"))
	own, _ := os.Stat(filepath.Join(repo.Dir(), "index"))
	return err == nil && !os.SameFile(used, own)
}

// warnOfUnrecordedODB warns of an ODB that is configured for this command only.
// Blobs that a clone or fetch sends there would be missing for later commands.
func (a *app) warnOfUnrecordedODB() {
	for _, setting := range a.config {
		key, _, _ := strings.Cut(strings.ToLower(setting), "=")
		if strings.HasPrefix(key, "odb.") && (strings.HasSuffix(key, ".url") || strings.HasSuffix(key, "command")) {
			a.logger.Warn(key + " is set for this command only, so later ones will miss the blobs that go there; 'clone -c' records a setting")
		}
	}
}
