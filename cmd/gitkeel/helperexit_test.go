package main

import (
	"fmt"
	"os"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

func TestHelperThatFailsAtItsEndFailsTheCommand(t *testing.T) {
	t.Parallel()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	git := gittest.Init(t)
	git.Commit(map[string]string{".gitattributes": "*.bin odb=media\n"})
	git.Git("config", "odb.media.subprocessCommand", fmt.Sprintf("'%s' odb helper 'dir:%s'; echo upload failed >&2; exit 7", self, t.TempDir()))
	keelFails(t, git.Dir, "content", "exit status 7", "hash-object", "-w", "--path", "a.bin", "--stdin")
}
