package main

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strings"

	"github.com/gitkeel/gitkeel/bench/internal/gitcmd"
)

// machine describes what the figures were taken on.
func machine(ctx context.Context) (string, error) {
	cpu := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo")
	if m := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); m != nil {
		cpu = string(m[1])
	}
	git, err := gitcmd.Output(ctx, "", "version")
	git = strings.Replace(git, " version", "", 1)
	return fmt.Sprintf("%d cores of %s, %s, %s, %s", runtime.GOMAXPROCS(0), cpu, runtime.GOOS, runtime.Version(), git), err
}
