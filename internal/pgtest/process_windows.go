package pgtest

import (
	"os"
	"os/exec"
)

func unprivileged(*exec.Cmd) error { return nil }

func crash(p *os.Process) error { return p.Kill() }
