//go:build unix

package handles

import (
	"bytes"
	"strconv"
	"sync"
	"syscall"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// SystemLimits returns what the system allows this process.
func SystemLimits() Limits {
	const usual, plenty = 1024, 1 << 20
	limits := Limits{Descriptors: usual, Mappings: maxMappings()}
	// The Go runtime has raised the soft limit as far as the system lets it.
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) == nil {
		limits.Descriptors = int64(min(files.Cur, plenty))
	}
	return limits
}

// maxMappings returns Linux's limit. Its default serves for other systems.
var maxMappings = sync.OnceValue(func() int64 {
	text, _ := vfs.ReadFile(vfs.OS{}, "/proc/sys/vm/max_map_count")
	if n, err := strconv.ParseInt(string(bytes.TrimSpace(text)), 10, 64); err == nil {
		return n
	}
	return 65530
})
