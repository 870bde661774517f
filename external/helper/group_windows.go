package helper

import (
	"os"
	"os/exec"
	"sync"

	"golang.org/x/sys/windows"
)

// A group is a helper and its descendants: here, a job object.
type group struct {
	job    windows.Handle
	leader *os.Process
	once   sync.Once
}

func (g *group) start(cmd *exec.Cmd) (err error) {
	if g.job, err = windows.CreateJobObject(nil, nil); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		_ = windows.CloseHandle(g.job)
		return err
	}
	g.leader = cmd.Process
	// If this fails, only the helper itself can be killed.
	_ = g.leader.WithHandle(func(h uintptr) { _ = windows.AssignProcessToJobObject(g.job, windows.Handle(h)) })
	return nil
}

func (g *group) kill() {
	g.once.Do(func() {
		_ = windows.TerminateJobObject(g.job, 1)
		_ = windows.CloseHandle(g.job)
		_ = g.leader.Kill()
	})
}
