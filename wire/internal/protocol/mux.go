package protocol

import (
	"fmt"
	"io"
	"sync"

	"github.com/gitkeel/gitkeel/internal/pktline"
)

// Mode says how a [Mux] frames what it is given.
type Mode uint8

// The modes.
const (
	Plain      Mode = iota // Lines have no band, messages are dropped, and an error is "ERR".
	Raw                    // Data is not framed at all, so nothing else can be said.
	BandedText             // Lines have a band, as with sideband-all before the pack.
	SmallBand              // Data has a band, in packets of at most 1000 bytes.
	Band                   // Data has a band.
)

const (
	headerSize   = 4
	maxSmallData = 1000 - headerSize

	// Framing into a buffer of several packets costs one copy, which stays in
	// the processor's cache, and saves a system call for every header.
	bufferSize = 4 * (headerSize + pktline.MaxData)
)

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// Mux writes a server's side of a conversation: lines, data, and the messages
// and keepalives that other goroutines slip in between. It holds a buffer only
// until the next [Mux.Send]. The first error sticks, so checking Send is enough.
type Mux struct {
	mu   sync.Mutex
	out  io.Writer
	mode Mode
	buf  []byte
	open int // The length of the data packet that ends buf, if it may still grow.
	err  error
}

// NewMux returns a Mux in mode [Plain]. If out has a method Flush() error,
// [Mux.Send] calls it.
func NewMux(out io.Writer) *Mux { return &Mux{out: out} }

// SetMode changes the framing of what follows.
func (m *Mux) SetMode(mode Mode) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.mode, m.open = mode, 0
}

// Line writes the parts and a newline as one packet.
func (m *Mux) Line(parts ...string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	band := ""
	if m.mode == BandedText {
		band = string(rune(bandData))
	}
	m.packet(band, "\n", parts...)
}

// Mark writes a marker.
func (m *Mux) Mark(kind pktline.Kind) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.reserve(headerSize) {
		m.buf = pktline.AppendHeader(m.buf, int(kind)-headerSize)
	}
}

// Write writes data, filling each packet before it starts the next.
func (m *Mux) Write(p []byte) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	rest, limit := p, m.maxData()
	for len(rest) > 0 && m.err == nil {
		if m.mode == Raw {
			if n := min(len(rest), limit); m.reserve(n) {
				m.buf, rest = append(m.buf, rest[:n]...), rest[n:]
			}
			continue
		}
		if m.open == 0 || m.open == limit {
			if !m.reserve(headerSize + limit) {
				break
			}
			m.buf, m.open = append(pktline.AppendHeader(m.buf, 1), bandData), 1
		}
		n := min(len(rest), limit-m.open)
		m.buf, rest = append(m.buf, rest[:n]...), rest[n:]
		m.open += n
		pktline.AppendHeader(m.buf[:len(m.buf)-m.open-headerSize], m.open)
	}
	return len(p) - len(rest), m.err
}

// Message sends text for the user at once, if the mode has a place for it.
func (m *Mux) Message(text string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.mode < BandedText {
		return m.err
	}
	for text != "" {
		n := min(len(text), m.maxData()-1)
		m.packet(string(rune(bandMessage)), "", text[:n])
		text = text[n:]
	}
	return m.send()
}

// KeepAlive sends a packet that means nothing, if the mode has one.
func (m *Mux) KeepAlive() {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch m.mode {
	case Plain, Raw:
		return
	case BandedText:
		m.packet(string(rune(bandMessage)), "")
	default:
		m.packet(string(rune(bandData)), "")
	}
	_ = m.send()
}

// Fail tells the peer why the conversation ends, if the mode allows.
func (m *Mux) Fail(message string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	message = message[:min(len(message), m.maxData()-len("ERR \n"))]
	switch m.mode {
	case Raw:
	case Plain:
		m.packet("ERR ", "\n", message)
	default:
		m.packet(string(rune(bandError)), "\n", message)
	}
	_ = m.send()
}

// Send writes out what is buffered and returns the first error.
func (m *Mux) Send() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.send()
}

func (m *Mux) maxData() int {
	if m.mode == SmallBand {
		return maxSmallData
	}
	return pktline.MaxData
}

func (m *Mux) packet(prefix, suffix string, parts ...string) {
	n := len(prefix) + len(suffix)
	for _, p := range parts {
		n += len(p)
	}
	if n > pktline.MaxData && m.err == nil {
		m.err = fmt.Errorf("%d bytes do not fit in a packet", n)
	}
	if !m.reserve(headerSize + n) {
		return
	}
	m.buf = append(pktline.AppendHeader(m.buf, n), prefix...)
	for _, p := range parts {
		m.buf = append(m.buf, p...)
	}
	m.buf = append(m.buf, suffix...)
}

// reserve ends the open data packet and makes room for n bytes.
func (m *Mux) reserve(n int) bool {
	m.open = 0
	if m.buf == nil {
		m.buf = buffers.Get().(*[bufferSize]byte)[:0]
	} else if len(m.buf)+n > bufferSize {
		m.drain()
	}
	return m.err == nil
}

func (m *Mux) drain() {
	if m.err == nil && len(m.buf) > 0 {
		_, m.err = m.out.Write(m.buf)
	}
	m.buf, m.open = m.buf[:0], 0
}

func (m *Mux) send() error {
	if m.buf == nil {
		return m.err
	}
	m.drain()
	buffers.Put((*[bufferSize]byte)(m.buf[:bufferSize]))
	m.buf = nil
	if f, ok := m.out.(interface{ Flush() error }); ok && m.err == nil {
		m.err = f.Flush()
	}
	return m.err
}
