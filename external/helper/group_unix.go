//go:build unix

package helper

import (
	"os/exec"
	"sync"
	"syscall"
)

// A group is a helper and its descendants: here, a process group.
type group struct {
	id   int
	once sync.Once
}

func (g *group) start(cmd *exec.Cmd) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		return err
	}
	g.id = cmd.Process.Pid
	return nil
}

// kill acts only once, because the id may later be another's.
func (g *group) kill() {
	g.once.Do(func() { _ = syscall.Kill(-g.id, syscall.SIGKILL) })
}
