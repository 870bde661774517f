package protocol

import (
	"fmt"
	"io"
	"sync"

	"github.com/gitkeel/gitkeel/internal/pktline"
)

// Mode says how a [Mux] frames what it is given.
type Mode uint8

// The modes. Those from BandedText on have a sideband.
const (
	// Plain has no sideband. Messages are dropped, and an error is an "ERR" packet.
	Plain Mode = iota

	// Raw sends data without any framing, so nothing else can be said.
	Raw

	// BandedText gives lines a band. It is for the part of a reply before the pack,
	// if the client has asked for sideband-all.
	BandedText

	// SmallBand gives data a band, in packets of at most 1000 bytes.
	SmallBand

	// Band gives data a band, in packets of the full size.
	Band
)

const (
	headerSize   = 4 // A packet starts with its length, in four hexadecimal digits.
	maxSmallData = 1000 - headerSize

	// Packets are framed in a buffer that holds several. That costs one copy, which
	// stays in the processor's cache, and it saves a system call for every header.
	bufferSize = 4 * (headerSize + pktline.MaxData)
)

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// Mux writes a server's side of a conversation: lines, data, and the messages
// and keepalives that other goroutines slip in between. It holds a buffer only
// until the next [Mux.Send]. After the first error it writes nothing more, and Send
// returns that error. So it is enough to check Send.
type Mux struct {
	mu   sync.Mutex
	out  io.Writer
	mode Mode
	buf  []byte // From the pool, or nil if nothing is buffered.
	err  error

	// If buf ends in a data packet that may still grow, openSize is the size of that
	// packet's content, including its band. Otherwise it is zero.
	openSize int
}

// NewMux returns a Mux in mode [Plain]. If out has a method Flush() error,
// [Mux.Send] calls it.
func NewMux(out io.Writer) *Mux { return &Mux{out: out} }

// SetMode changes the framing of what follows.
func (m *Mux) SetMode(mode Mode) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.mode, m.openSize = mode, 0
}

// Line writes the parts and a newline as one packet.
func (m *Mux) Line(parts ...string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	band := ""
	if m.mode == BandedText {
		band = string(rune(bandData))
	}
	m.appendPacket(band, "\n", parts...)
}

// Mark writes a marker, such as a flush.
func (m *Mux) Mark(kind pktline.Kind) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.reserve(headerSize) {
		// A marker is only a length field, whose value is the kind. AppendHeader
		// adds headerSize to what it is given.
		m.buf = pktline.AppendHeader(m.buf, int(kind)-headerSize)
	}
}

// Write writes data, filling each packet before it starts the next.
func (m *Mux) Write(p []byte) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	written := 0
	for written < len(p) && m.err == nil {
		if m.mode == Raw {
			written += m.appendRaw(p[written:])
		} else {
			written += m.appendData(p[written:])
		}
	}
	return written, m.err
}

// appendRaw buffers the start of p without framing, and returns how much it took.
func (m *Mux) appendRaw(p []byte) int {
	n := min(len(p), m.maxData())
	if !m.reserve(n) {
		return 0
	}
	m.buf = append(m.buf, p[:n]...)
	return n
}

// appendData adds the start of p to the open data packet, and returns how much it
// took. If there is no such packet, or that is full, it first opens one.
func (m *Mux) appendData(p []byte) int {
	limit := m.maxData()
	if m.openSize == 0 || m.openSize == limit {
		if !m.reserve(headerSize + limit) {
			return 0
		}
		m.buf = pktline.AppendHeader(m.buf, 1)
		m.buf = append(m.buf, bandData)
		m.openSize = 1
	}
	n := min(len(p), limit-m.openSize)
	m.buf = append(m.buf, p[:n]...)
	m.openSize += n

	// Appending to what precedes the packet overwrites its header with the new length.
	packetStart := len(m.buf) - m.openSize - headerSize
	pktline.AppendHeader(m.buf[:packetStart], m.openSize)
	return n
}

// Message sends text for the user at once. Without a sideband, it drops the text.
func (m *Mux) Message(text string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.mode < BandedText {
		return m.err
	}
	for text != "" {
		n := min(len(text), m.maxData()-1)
		m.appendPacket(string(rune(bandMessage)), "", text[:n])
		text = text[n:]
	}
	return m.send()
}

// KeepAlive sends an empty packet on the sideband, if the mode has one.
func (m *Mux) KeepAlive() {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch m.mode {
	case Plain, Raw:
		return
	case BandedText:
		m.appendPacket(string(rune(bandMessage)), "")
	default:
		m.appendPacket(string(rune(bandData)), "")
	}
	_ = m.send()
}

// Fail tells the peer why the conversation ends, if the mode allows.
func (m *Mux) Fail(message string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	message = message[:min(len(message), m.maxData()-len("ERR \n"))]
	switch m.mode {
	case Raw: // There is no way to say it.
	case Plain:
		m.appendPacket("ERR ", "\n", message)
	default:
		m.appendPacket(string(rune(bandError)), "\n", message)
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

// appendPacket buffers one packet, which holds prefix, parts and suffix.
func (m *Mux) appendPacket(prefix, suffix string, parts ...string) {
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

// reserve ends the open data packet and makes room for n bytes. It reports false if
// the Mux has failed.
func (m *Mux) reserve(n int) bool {
	m.openSize = 0
	if m.buf == nil {
		m.buf = buffers.Get().(*[bufferSize]byte)[:0]
	}
	if len(m.buf)+n > bufferSize {
		m.writeBuffer()
	}
	return m.err == nil
}

// writeBuffer writes out the buffer, and keeps it for more.
func (m *Mux) writeBuffer() {
	if m.err == nil && len(m.buf) > 0 {
		_, m.err = m.out.Write(m.buf)
	}
	m.buf, m.openSize = m.buf[:0], 0
}

// send writes out the buffer, returns it to the pool, and flushes the output.
func (m *Mux) send() error {
	if m.buf == nil {
		return m.err
	}
	m.writeBuffer()
	buffers.Put((*[bufferSize]byte)(m.buf[:bufferSize]))
	m.buf = nil
	flusher, canFlush := m.out.(interface{ Flush() error })
	if canFlush && m.err == nil {
		m.err = flusher.Flush()
	}
	return m.err
}
