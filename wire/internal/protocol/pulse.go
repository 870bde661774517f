package protocol

import (
	"fmt"
	"sync"
	"time"
)

const tick = time.Second

// Pulse shows a peer that long work goes on: with its progress if there is
// any, and else with keepalives. Work that ends within a second sends nothing.
type Pulse struct {
	out       *Mux
	keepAlive time.Duration

	sending sync.Mutex // Held while writing, which may block; guards the next three.
	timer   *time.Timer
	shown   progress
	silence time.Duration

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

func (p *Pulse) beat() {
	p.sending.Lock()
	defer p.sending.Unlock()
	if p.timer == nil {
		return
	}
	p.mu.Lock()
	now := p.latest
	p.mu.Unlock()

	p.silence += tick
	switch {
	case now != p.shown:
		_ = p.out.Message(now.String() + "\r") // The error sticks, and the work sees it.
		p.shown, p.silence = now, 0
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
