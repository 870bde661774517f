package remote

import "github.com/gitkeel/gitkeel/object"

const (
	// How many commits a round offers, at first and at most.
	firstRound = 32
	maxRound   = 8192

	// maxInVain ends a negotiation that has found a common commit, and has then
	// made this many offers without finding another.
	maxInVain = 256
)

// rounds paces a negotiation. Each round offers four times as much as the last.
type rounds struct {
	negotiator Negotiator
	common     []object.ID // What the remote has acknowledged. A stateless one must be reminded of these.
	size       int         // Of the next round.
	inVain     int         // How many offers have been made since the last new common commit.
	over       bool        // There is nothing to offer, or the remote has said that it knows enough.
}

func newRounds(req *FetchRequest) *rounds {
	return &rounds{negotiator: req.Negotiator, size: firstRound, over: req.Negotiator == nil}
}

// next returns a round's new offers, and whether it is the last round.
func (r *rounds) next() (haves []object.ID, last bool, err error) {
	stalled := len(r.common) > 0 && r.inVain >= maxInVain
	if r.over || stalled {
		return nil, true, nil
	}
	haves, err = r.negotiator.Next(r.size)
	last = len(haves) < r.size
	r.inVain += len(haves)
	r.size = min(4*r.size, maxRound)
	return haves, last, err
}

// ack records that the remote has a commit.
func (r *rounds) ack(id object.ID) {
	if r.negotiator != nil && r.negotiator.Ack(id) {
		r.common = append(r.common, id)
		r.inVain = 0
	}
}
