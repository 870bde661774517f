package storage_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

// diverge gives a work tree the branches "ours", which is checked out, and
// "theirs", whose first commit conflicts with it. It keeps no reflogs.
func diverge(git *gittest.Repo) {
	git.Git("config", "core.logAllRefUpdates", "false")
	git.Git("checkout", "-qb", "theirs")
	git.Commit(map[string]string{"conflict": "theirs"})
	git.Commit(map[string]string{"later": "theirs"})
	git.Git("checkout", "-qb", "ours", "theirs~2")
	git.Commit(map[string]string{"conflict": "ours"})
}

func TestGCKeepsWhatAPausedOperationNeeds(t *testing.T) {
	for _, c := range []struct {
		start, finish string
		autostash     bool
	}{
		{"rebase --merge --autostash theirs", "rebase --abort", true},
		{"rebase --apply --autostash theirs", "rebase --abort", true},
		{"merge --autostash theirs", "commit -qm merged", true},
		{"cherry-pick theirs~ theirs", "-c core.editor=true cherry-pick --continue", false},
	} {
		for _, where := range []string{"files", "linked", "linked reftable"} {
			t.Run(c.start+", "+where, func(t *testing.T) {
				t.Parallel()
				var flags []string
				if strings.HasSuffix(where, "reftable") {
					flags = []string{"--ref-format=reftable"}
					if _, err := gittest.At(t, t.TempDir()).Try(nil, "init", flags[0]); err != nil {
						t.Skip("this git has no reftable")
					}
				}
				main := gittest.Init(t, flags...)
				main.Commit(map[string]string{"conflict": "base", "notes": "base"})
				git := main
				if where != "files" {
					git = gittest.At(t, filepath.Join(t.TempDir(), "linked"))
					main.Git("worktree", "add", "-q", "--detach", git.Dir)
				}
				diverge(git)
				ours := git.Git("rev-parse", "ours")
				if c.autostash {
					git.Write("notes", "uncommitted")
				}
				if _, err := git.Try(nil, strings.Fields(c.start)...); err == nil {
					t.Fatal("the operation did not pause")
				}
				git.Git("update-ref", "-d", "refs/heads/theirs")
				if strings.HasPrefix(c.start, "rebase") {
					git.Git("update-ref", "refs/heads/ours", "main")
				}
				git.Git("reflog", "expire", "--expire=all", "--all")
				main.Literally("blob", "junk")

				repo := openRepo(t, main, nil)
				if stats := collect(t, repo, "now"); stats.Pruned == 0 {
					t.Errorf("%+v", stats)
				}
				git.Git("add", "conflict")
				git.Git(strings.Fields(c.finish)...)
				git.Git("merge-base", "--is-ancestor", ours, "HEAD")
				if notes := string(must(os.ReadFile(git.Path("notes")))); c.autostash && notes != "uncommitted" {
					t.Errorf("the uncommitted change became %q", notes)
				}
				sound(t, main, repo)
			})
		}
	}
}

func TestGCKeepsNothingForAFinishedOperation(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t, "--bare")
	commit, _, _ := dangle(git, "secret")
	for _, name := range []string{"ORIG_HEAD", "FETCH_HEAD", "REBASE_HEAD", "AUTO_MERGE"} {
		git.Write(name, commit+"\n")
	}
	if stats := collect(t, openRepo(t, git, nil), "now"); stats.Pruned != 3 {
		t.Errorf("%+v", stats)
	}
}
