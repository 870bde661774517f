package suite

import (
	"fmt"
	"os"
	"runtime"
	"runtime/metrics"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Usage is what a process has used. Descriptors and Mappings are zero except on Linux.
type Usage struct {
	PeakResident int64 // With mapped files.
	Under        bool  // PeakResident is only an upper bound.
	PeakHeap     int64 // With garbage.

	LiveHeap    int64
	Goroutines  int
	Descriptors int
	Mappings    int // Of files.
}

// CurrentUsage collects garbage, and returns the usage of this process but for
// its PeakHeap.
func CurrentUsage() Usage {
	u := Usage{PeakResident: peakResident()}
	runtime.GC()
	runtime.GC() // A sync.Pool survives one.
	u.LiveHeap, u.Goroutines = heapInUse(), runtime.NumGoroutine()
	descriptors, _ := os.ReadDir("/proc/self/fd")
	maps, _ := os.ReadFile("/proc/self/maps")
	u.Descriptors, u.Mappings = len(descriptors), strings.Count(string(maps), " /")
	return u
}

// meter watches the heap for as long as the process lives.
type meter struct {
	children bool // The work is done by other processes.

	mu   sync.Mutex
	peak int64
}

func startMeter(children bool) *meter {
	m := &meter{children: children}
	if !children {
		go func() {
			for range time.Tick(5 * time.Millisecond) {
				m.sample()
			}
		}()
	}
	return m
}

func (m *meter) sample() int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.peak = max(m.peak, heapInUse())
	return m.peak
}

func (m *meter) usage() Usage {
	if m.children {
		// A child's peak starts from that of this process. If it is hardly above
		// that, it is only an upper bound on what the child itself used.
		largest, own := maxRSS(syscall.RUSAGE_CHILDREN), peakResident()
		return Usage{PeakResident: largest, Under: largest <= own+own/10}
	}
	peak := m.sample()
	u := CurrentUsage()
	u.PeakHeap = peak
	return u
}

func heapInUse() int64 {
	sample := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(sample)
	return int64(sample[0].Value.Uint64())
}

// peakResident prefers /proc, because on Linux getrusage starts from the peak
// of the parent process.
func peakResident() int64 {
	status, _ := os.ReadFile("/proc/self/status")
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kib int64
	if _, err := fmt.Sscan(rest, &kib); err != nil {
		return maxRSS(syscall.RUSAGE_SELF)
	}
	return kib << 10
}

func maxRSS(who int) int64 {
	var u syscall.Rusage
	if syscall.Getrusage(who, &u) != nil {
		return 0
	}
	if runtime.GOOS == "darwin" {
		return u.Maxrss
	}
	return u.Maxrss << 10
}
