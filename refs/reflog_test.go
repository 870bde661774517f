package refs

import (
	"os"
	"slices"
	"testing"

	"github.com/gitkeel/gitkeel/object"
)

func TestReflogsAreGits(t *testing.T) {
	who := object.ParseSignature("Test <test@example.test> 1710000000 +0000")
	const message = " two\n words "
	for policy, setting := range map[ReflogPolicy]string{ReflogExisting: "false", ReflogBranches: "true", ReflogAll: "always"} {
		ours, theirs := small(t, object.SHA1), small(t, object.SHA1)
		theirs.Git("config", "core.logAllRefUpdates", setting)
		s := open(t, ours.Path(".git"), object.SHA1, &FilesOptions{Reflog: policy})
		one, two := rev(t, ours, "side"), rev(t, ours, "main")
		for _, u := range []Update{
			{Name: "refs/heads/main", New: one},
			{Name: "refs/heads/main", New: one},
			{Name: "refs/heads/d/e", New: two},
			{Name: "refs/tags/light", New: two},
			{Name: "refs/remotes/origin/main", New: two},
			{Name: "HEAD", Target: "refs/heads/d/e"},
			{Name: "refs/heads/d/e"},
			{Name: "refs/heads/d", New: one},
			{Name: "HEAD", Target: "refs/heads/unborn"},
			{Name: "refs/heads/unborn", New: two},
			{Name: "HEAD", New: one},
			{Name: "refs/heads/side"},
		} {
			u.Force = true
			check(t, s.Apply(t.Context(), Transaction{Updates: []Update{u}, Who: who, Message: message}))
			if u.Target != "" {
				theirs.Git("symbolic-ref", "-m", message, u.Name, u.Target)
			} else {
				theirs.Git("update-ref", "--no-deref", "-m", message, u.Name, u.New.String())
			}
		}
		logs := tree(t, theirs.Path(".git/logs"))
		if got := tree(t, ours.Path(".git/logs")); !slices.Equal(got, logs) {
			t.Fatalf("%s: logs are %v, git's are %v", setting, got, logs)
		}
		for _, name := range logs {
			if want, err := os.ReadFile(theirs.Path(".git/logs/" + name)); err == nil && read(t, ours.Path(".git/logs/"+name)) != string(want) {
				t.Errorf("%s: %s is\n%s\ngit's is\n%s", setting, name, read(t, ours.Path(".git/logs/"+name)), want)
			}
		}
	}
}

func TestReflogSurvivesATornLine(t *testing.T) {
	repo := small(t, object.SHA1)
	s := open(t, repo.Path(".git"), object.SHA1, nil)
	one, two := rev(t, repo, "side"), rev(t, repo, "main")
	repo.Write(".git/logs/refs/heads/side", read(t, s.logPath("refs/heads/side"))+one.String())
	apply(t, s, Update{Name: "refs/heads/side", Old: one, New: two})
	var got []LogEntry
	for e, err := range s.Reflog(t.Context(), "refs/heads/side") {
		check(t, err)
		got = append(got, e)
	}
	if len(got) != 2 || got[0].Old != one || got[0].New != two || got[1].Who.Name != "Test" || got[1].Message != "branch: Created from main" {
		t.Errorf("the reflog is %v", got)
	}
	if rev(t, repo, "side@{1}") != one {
		t.Error("git cannot read the reflog")
	}
}
