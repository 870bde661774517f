package config

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

func TestIncludesAgreeWithGit(t *testing.T) {
	home := t.TempDir()
	t.Setenv("HOME", home)
	h := gittest.At(t, home)
	h.Git("init", "-q", "--template=", "-b", "topic/one", "Work/app")
	text := "[include]\npath=sub/first\npath=absent\npath=~/sub/second\n"
	h.Write("sub/first", "[a]b=1\n[include]path=second\n[a]b=3")
	h.Write("sub/second", "[a]b=2")
	for i, condition := range []string{
		"gitdir:~/Work/", "gitdir:~/work/", "gitdir/i:~/work/", "gitdir:./Work/app/.git", "gitdir:./app/", "gitdir:app/.git", "gitdir:app",
		"gitdir:app/.git/", "gitdir:W*/*/", "gitdir:/Work/", "gitdir:" + filepath.ToSlash(home) + "/", "gitdir:", "gitdir", "GitDir:app/",
		"onbranch:topic/", "onbranch:topic", "onbranch:*", "onbranch:*/one", "unknown:x",
		"hasconfig:remote.*.url:https://example.test/**", "hasconfig:remote.*.url:https://example.test/*", "hasconfig:remote.*.url:",
	} {
		text += fmt.Sprintf("[includeIf %q]\npath=if%d\n", condition, i)
		h.Write(fmt.Sprint("if", i), fmt.Sprintf("[held]n=%d", i))
	}
	h.Write("main", text+"[remote \"o\"]\nurl=https://example.test/a/b\n")
	cmd := gittest.At(t, h.Path("Work/app")).Command("config", "-z", "--list", "--global", "--includes")
	cmd.Env = append(cmd.Env, "GIT_CONFIG_GLOBAL="+h.Path("main"))
	want, err := cmd.Output()
	if err != nil {
		t.Fatal(err)
	}

	c, err := Load(vfs.OS{}, h.Path("main"), Env{GitDir: h.Path("Work/app/.git"), Branch: "topic/one", Home: home})
	if err != nil {
		t.Fatal(err)
	}
	if listing(c) != string(want) || len(c.All("held.n")) < 8 {
		t.Errorf("got  %q\nwant %q", listing(c), want)
	}
	for _, name := range []string{"main", "absent", "if0", "Work/app/.git/HEAD"} {
		if !slices.Contains(c.Files(), h.Path(name)) {
			t.Errorf("Files lacks %s", name)
		}
	}
}

func TestGitDirThroughALink(t *testing.T) {
	h := gittest.At(t, t.TempDir())
	h.Write("real/.git/config", "[includeIf \"gitdir:real/\"]path=x\n[includeIf \"gitdir:link/\"]path=x")
	h.Write("real/.git/x", "[a]b")
	if err := os.Symlink("real", h.Path("link")); err != nil {
		t.Skip(err)
	}
	c, err := Load(vfs.OS{}, h.Path("link/.git/config"), Env{GitDir: h.Path("link/.git")})
	if err != nil || len(c.All("a.b")) != 2 {
		t.Errorf("got %v, %v, want both spellings to match", c, err)
	}
}

func TestBadIncludes(t *testing.T) {
	for want, files := range map[string][2]string{
		"more than 10 deep":         {"[include]path=other", "[include]path=config"},
		"more than 1000 includes":   {"[include]\n" + strings.Repeat("path=other\n", 40), "[include]\n" + strings.Repeat("path=none\n", 40)},
		"the path is missing":       {"[include]path"},
		"home directory is unknown": {"[include]path=~/x"},
		"other:1: bad config line":  {"[include]path=other", "["},
		"cannot set a remote's URL": {"[includeIf \"hasconfig:remote.*.url:u\"]path=other", "[remote \"o\"]url=v"},
	} {
		mem := vfs.NewMem()
		for i, name := range []string{"config", "other"} {
			if err := vfs.WriteFile(mem, name, []byte(files[i]), 0o666); err != nil {
				t.Fatal(err)
			}
		}
		if _, err := Load(mem, "config", Env{RemoteURLs: []string{"u"}}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
