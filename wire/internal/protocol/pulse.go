package protocol

import (
	"fmt"
	"sync"
	"time"
)

// tick is how often a Pulse considers sending something.
const tick = time.Second

// Pulse shows a peer that long work goes on. Once a second, it sends the work's
// progress if that has changed. If it has been silent for too long, it sends a
// keepalive. Work that ends within a second sends nothing.
type Pulse struct {
	out       *Mux
	keepAlive time.Duration

	// sending is held while writing, which may block. It guards the next three fields.
	sending sync.Mutex
	timer   *time.Timer   // Nil once the Pulse is stopped.
	shown   progress      // What the peer saw last.
	silence time.Duration // How long ago the Pulse last sent something.

	// mu guards latest. It is a lock of its own, so that Show never waits for the peer.
	mu     sync.Mutex
	latest progress
}

type progress struct {
	stage       string
	done, total int64
}

// StartPulse starts a Pulse. A keepAlive of zero sends only progress.
func StartPulse(out *Mux, keepAlive time.Duration) *Pulse {
	p := &Pulse{out: out, keepAlive: keepAlive}
	p.sending.Lock()
	defer p.sending.Unlock()
	p.timer = time.AfterFunc(tick, p.beat)
	return p
}

// Show records progress; total is zero if unknown. It never waits for the peer.
func (p *Pulse) Show(stage string, done, total int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.latest = progress{stage, done, total}
}

// Settle ends the line of progress, if one is showing, so that other text can follow.
func (p *Pulse) Settle() {
	p.sending.Lock()
	defer p.sending.Unlock()
	p.mu.Lock()
	last := p.latest
	p.latest = progress{}
	p.mu.Unlock()
	if p.shown != (progress{}) {
		_ = p.out.Message(last.String() + "\n")
		p.shown = progress{}
	}
}

// Stop ends the Pulse, which writes nothing after it returns. It may be called again.
func (p *Pulse) Stop() {
	p.sending.Lock()
	defer p.sending.Unlock()
	if p.timer != nil {
		p.timer.Stop()
		p.timer = nil
	}
}

// beat runs on every tick.
func (p *Pulse) beat() {
	p.sending.Lock()
	defer p.sending.Unlock()
	if p.timer == nil {
		return
	}
	p.mu.Lock()
	latest := p.latest
	p.mu.Unlock()

	p.silence += tick
	switch {
	case latest != p.shown:
		_ = p.out.Message(latest.String() + "\r") // The Mux keeps an error, and the work will see it.
		p.shown, p.silence = latest, 0
	case p.keepAlive > 0 && p.silence >= p.keepAlive:
		p.out.KeepAlive()
		p.silence = 0
	}
	p.timer.Reset(tick)
}

func (p progress) String() string {
	if p.total <= 0 {
		return fmt.Sprintf("%s: %d", p.stage, p.done)
	}
	return fmt.Sprintf("%s: %3d%% (%d/%d)", p.stage, p.done*100/p.total, p.done, p.total)
}
