package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/gitkeel/gitkeel/storage"
)

// maxRemoteLine bounds the memory for a remote that never ends its line.
const maxRemoteLine = 64 << 10

// meter shows progress on standard error. If that is a terminal, it draws a bar
// for each stage. It is also the io.Writer for a remote's messages, which it
// prints above the bars.
type meter struct {
	visible bool

	mu      sync.Mutex
	display *mpb.Progress // Started by the first report.
	bars    map[string]*mpb.Bar
	line    []byte // The remote's unfinished line.
	erase   bool   // The line ended in a carriage return, so what comes next replaces it.
}

func newMeter(quiet bool) *meter {
	return &meter{visible: !quiet && term.IsTerminal(int(os.Stderr.Fd())), bars: make(map[string]*mpb.Bar)}
}

// show updates the bar of a stage. It does nothing unless the meter is visible.
func (m *meter) show(p storage.Progress) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.visible {
		return
	}
	if m.display == nil {
		m.display = mpb.New(mpb.WithOutput(os.Stderr), mpb.WithWidth(40))
	}
	bar := m.bars[p.Stage]
	if bar == nil {
		bar = m.display.New(0, mpb.BarStyle().Padding(" "),
			mpb.PrependDecorators(decor.Name(p.Stage, decor.WC{W: 22, C: decor.DindentRight})),
			mpb.AppendDecorators(decor.Any(describeCount)))
		m.bars[p.Stage] = bar
	}
	bar.SetTotal(p.Total, false)
	bar.SetCurrent(p.Done)
}

func describeCount(s decor.Statistics) string {
	if s.Total <= 0 {
		return fmt.Sprint(s.Current)
	}
	return fmt.Sprintf("%3d%% (%d/%d)", 100*s.Current/s.Total, s.Current, s.Total)
}

// Write prints a remote's finished lines, and drops those that the remote overwrites.
func (m *meter) Write(text []byte) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, c := range text {
		switch {
		case c == '\r':
			m.erase = true
		case c == '\n' || len(m.line) >= maxRemoteLine:
			m.printLine()
		case m.erase:
			m.line, m.erase = append(m.line[:0], c), false
		default:
			m.line = append(m.line, c)
		}
	}
	return len(text), nil
}

func (m *meter) printLine() {
	var out io.Writer = os.Stderr
	if m.display != nil {
		out = m.display
	}
	fmt.Fprintln(out, strings.TrimRight("remote: "+string(m.line), " "))
	m.line, m.erase = m.line[:0], false
}

// stop leaves the bars as they stand, and gives the terminal back.
func (m *meter) stop() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.line) > 0 && !m.erase {
		m.printLine()
	}
	for _, bar := range m.bars {
		bar.Abort(false)
	}
	if m.display != nil {
		m.display.Wait()
	}
	m.visible, m.display, m.bars = false, nil, nil
}
