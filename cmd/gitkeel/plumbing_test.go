package main

import (
	"bufio"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

func TestPlumbingPrintsWhatGitPrints(t *testing.T) {
	gittest.Heavy(t)
	git := gittest.History(t)
	git.Commit(map[string]string{".gitattributes": "*.go odb=x text -diff\nsrc/deep/ d\n", "src/.gitattributes": "*.md eol=lf\n", "tab\t\"": ""})
	git.Git("tag", "-m", "nested", "outer", "v5")
	absent := strings.Repeat("1", 40)
	for _, line := range []string{
		"cat-file -p main:", "cat-file -p main:src/deep", "-c core.quotePath=off cat-file -p main:src/deep", "cat-file -p outer", "cat-file -t v1",
		"cat-file -s main:a.txt", "cat-file tree outer", "cat-file commit v1", "cat-file blob main", "cat-file -e main", "cat-file -e " + absent,
		"cat-file -p " + absent, "cat-file -e nothing", "cat-file --batch", "cat-file --batch-check", "cat-file --batch-check=%(rest):%(objectsize)",
		"cat-file --batch --batch-all-objects", "cat-file --batch-check --batch-all-objects",
		"show-ref", "show-ref -d", "show-ref main v1", "show-ref ain",
		"hash-object --stdin a.txt src/b.go", "hash-object -t tree --stdin", "hash-object -t commit --literally --stdin", "hash-object absent",
		"check-attr odb text diff -- a.go src/x.md src/deep/é.md src/deep/", "check-attr -a a.go src/x.md", "check-attr odb a.go b.c",
		"-C src check-attr -a -- x.md ../a.go ./deep/y.go", "check-attr odb ../outside", "init -q", "init",
	} {
		likeGit(t, git, "main\nv1^{} and more\r\nnothing\n"+absent+"\n\nmain:a.txt", strings.Fields(line)...)
	}

	unordered := strings.Split(keel(t, git.Dir, "", "cat-file", "--batch", "--batch-all-objects", "--unordered"), "\n")
	if want := strings.Split(git.Git("cat-file", "--batch", "--batch-all-objects")+"\n", "\n"); !slices.Equal(slices.Sorted(slices.Values(unordered)), slices.Sorted(slices.Values(want))) {
		t.Error("--unordered printed other lines")
	}
	if got := keel(t, git.Bare().Dir, "", "check-attr", "--source", "main", "odb", "--", "a.go"); got != "a.go: odb: x\n" {
		t.Errorf("--source: %q", got)
	}
}

func TestIndexPack(t *testing.T) {
	for _, format := range []string{"sha1", "sha256"} {
		git := gittest.History(t, "--object-format="+format)
		pack := string(git.Pipe(nil, "pack-objects", "-q", "--all", "--stdout"))
		git.Write("ours.pack", pack)
		got, want := keel(t, git.Dir, "", "index-pack", "ours.pack"), git.Git("index-pack", "-o", "git.idx", "ours.pack")
		if got != want+"\n" || git.Git("hash-object", "ours.idx") != git.Git("hash-object", "git.idx") {
			t.Errorf("%s: the index or its name differs", format)
		}
		git.Write("cut.pack", pack[:len(pack)/2])
		keelFails(t, git.Dir, "", "cut.pack", "index-pack", "cut.pack")
	}
}

func TestUpdateRefDoesWhatGitDoes(t *testing.T) {
	gittest.Heavy(t)
	ours := gittest.History(t).Bare()
	theirs := ours.Bare()
	for _, input := range []string{
		"create refs/heads/x main\ndelete refs/tags/v1\nupdate refs/heads/side main side\nverify refs/heads/none\n",
		"create refs/heads/y main\nupdate refs/heads/side main~1 main~2\n",
		"update HEAD main~1\ndelete refs/heads/x refs/heads/x\n",
		"start\ncreate refs/heads/a main\nprepare\ncommit\nstart\ncreate refs/heads/b main\nprepare\nabort\nstart\ncreate refs/heads/c main\n",
		"start\ncommit\ncreate refs/heads/d main\n", "start\nstart\n", "prepare\nprepare\n", "delete refs/heads/side",
		"create refs/heads/a main\n", "create refs/heads/a/b main\n", "update refs/heads/a\n", "frobnicate x\n", "create refs/heads/a..b main\n", "",
	} {
		args := []string{"update-ref", "--stdin"}
		got, want := outcomeOf(t, keelCommand(t, ours.Dir, args...), input), outcomeOf(t, theirs.Command(args...), input)
		if got.status != want.status || got.stdout != want.stdout || ours.Refs() != theirs.Refs() {
			t.Fatalf("%q: got %v, want %v", input, got, want)
		}
	}
}

func TestBatchAnswersBeforeInputEnds(t *testing.T) {
	git := gittest.History(t)
	cmd := keelCommand(t, git.Dir, "cat-file", "--batch-check=%(objecttype)")
	in, _ := cmd.StdinPipe()
	out, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	fmt.Fprintln(in, "main")
	line, _ := bufio.NewReader(out).ReadString('\n')
	in.Close()
	if err := cmd.Wait(); err != nil || line != "commit\n" {
		t.Fatal(line, err)
	}
}

func TestRoutingThroughOurOwnHelper(t *testing.T) {
	git := gittest.Init(t)
	self, _ := os.Executable()
	git.Git("config", "odb.media.subprocessCommand", fmt.Sprintf("'%s' odb helper 'pebble:%s'", self, t.TempDir()))
	git.Commit(map[string]string{"img/.gitattributes": "*.jpg odb=media\n*.png odb = media\n"})
	git.Write("img/a.jpg", "photo")
	written := outcomeOf(t, keelCommand(t, git.Path("img"), "hash-object", "-w", "a.jpg"), "")
	id := strings.TrimSpace(written.stdout)
	if slices.Contains(git.Objects(), id) || !strings.Contains(written.stderr, "warning: img/.gitattributes:2") {
		t.Errorf("not routed, or no warning of the bad rule: %v", written)
	}
	if got := keel(t, git.Dir, "", "cat-file", "blob", id); got != "photo" {
		t.Errorf("read back %q", got)
	}
}
