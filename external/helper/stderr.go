package helper

import (
	"bufio"
	"context"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"time"
)

const (
	maxTail   = 2 << 10 // Bytes kept for an error.
	maxLogged = 200     // Lines logged for one request.
)

// A stderr drains a helper's standard error into the log, and keeps the end of
// it for an error.
type stderr struct {
	pipe   *os.File
	logger *slog.Logger
	heard  chan struct{} // Has a value after a line.
	done   chan struct{}

	mu    sync.Mutex
	tail  []byte
	lines int
	quiet bool
}

func newStderr(pipe *os.File, logger *slog.Logger, quiet bool) *stderr {
	s := &stderr{pipe: pipe, logger: logger, quiet: quiet, heard: make(chan struct{}, 1), done: make(chan struct{})}
	go func() {
		defer close(s.done)
		for in := bufio.NewReaderSize(pipe, maxTail); ; {
			line, err := in.ReadSlice('\n')
			if len(line) > 0 {
				s.add(line)
			}
			if err != nil && err != bufio.ErrBufferFull { //nolint:errorlint // ReadSlice returns it bare.
				return
			}
		}
	}()
	return s
}

func (s *stderr) add(line []byte) {
	s.mu.Lock()
	s.tail = append(s.tail, line...)
	s.tail = s.tail[max(0, len(s.tail)-maxTail):]
	s.lines++
	count, level := s.lines, slog.LevelWarn
	if s.quiet {
		level = slog.LevelDebug
	}
	s.mu.Unlock()

	if count <= maxLogged {
		s.logger.Log(context.Background(), level, "helper says", "text", strings.TrimSpace(string(line)))
	} else if count == maxLogged+1 {
		s.logger.Log(context.Background(), level, "helper says more than is logged", "limit", maxLogged)
	}
	select {
	case s.heard <- struct{}{}:
	default:
	}
}

// setQuiet says whether complaints are expected, and so are only for debugging.
func (s *stderr) setQuiet(quiet bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.quiet = quiet
}

// reset starts another request.
func (s *stderr) reset() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tail, s.lines = nil, 0
	select {
	case <-s.heard:
	default:
	}
}

// awaitLine gives what a live helper wrote before its reply a moment to arrive.
func (s *stderr) awaitLine() { closesWithin(s.heard, 20*time.Millisecond) }

// finish reads what a dead helper left, and returns the tail.
func (s *stderr) finish() string {
	closesWithin(s.done, time.Second)
	_ = s.pipe.Close()
	<-s.done
	return s.text()
}

func (s *stderr) text() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return strings.TrimSpace(string(s.tail))
}

// explain adds the tail to an error.
func (s *stderr) explain(err error) error {
	if text := s.text(); err != nil && text != "" {
		return fmt.Errorf("%w; it said %q", err, text)
	}
	return err
}
