package main

import (
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

func TestGitsEnvironment(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t)
	with := func(env string, args ...string) outcome {
		cmd := keelCommand(t, git.Dir, args...)
		cmd.Env = append(cmd.Env, strings.Fields(env)...)
		return outcomeOf(t, cmd, "")
	}
	blob := git.Literally("blob", "dangling")
	git.Git("config", "gc.pruneExpire", "now")
	git.Write("index", "")
	for _, env := range []string{"GIT_CONFIG_COUNT=1 GIT_CONFIG_KEY_0=gc.pruneExpire GIT_CONFIG_VALUE_0=never", "GIT_INDEX_FILE=index"} {
		if got := with(env, "gc"); got.status != 0 {
			t.Errorf("%s: %+v", env, got)
		}
		git.Git("cat-file", "-e", blob)
	}
	if got := with("GIT_INDEX_FILE=index", "odb", "prune", "media"); !strings.Contains(got.stderr, "GIT_INDEX_FILE") {
		t.Errorf("got %+v", got)
	}
	if with("GIT_CONFIG_PARAMETERS='gc.pruneExpire=never'", "-c", "gc.pruneExpire=now", "gc"); len(git.Objects()) > 0 {
		t.Error("-c does not outrank the environment")
	}
	if got := with("GIT_OBJECT_DIRECTORY=other", "cat-file", "-t", blob); !strings.Contains(got.stderr, "ignoring GIT_OBJECT_DIRECTORY") {
		t.Errorf("got %+v", got)
	}
	if got := with("", "-c", "odb.m.url=dir:media", "clone", ".", "copy.git"); !strings.Contains(got.stderr, "odb.m.url is set for this command only") {
		t.Errorf("got %+v", got)
	}
	for dir, bare := range map[string]string{"x.git": "true", "y/.git": "false"} {
		if with("GIT_DIR="+dir, "init"); git.Git("--git-dir", dir, "config", "core.bare") != bare {
			t.Errorf("%s: bare is not %s", dir, bare)
		}
	}
}
