package pgtest

import (
	"os"
	"os/exec"
)

func unprivileged(*exec.Cmd) error { return nil }

var crash = os.Kill
