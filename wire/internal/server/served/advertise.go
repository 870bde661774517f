package served

import (
	"context"
	"strings"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// Advertise opens a conversation in version 0 or 1: it lists every visible ref
// and then the shallow commits. The capabilities follow a NUL in the first line. If
// there is no ref, that line names the made-up ref "capabilities^{}". Only a fetch
// is told of HEAD and of what tags peel to.
func (r *Repo) Advertise(ctx context.Context, out *protocol.Mux, caps []string, fetch bool) error {
	head, hasHead, err := r.Lookup(ctx, "HEAD")
	if err != nil {
		return err
	}
	hasHead = hasHead && fetch && !head.ID.IsZero()
	if hasHead && head.Target != "" {
		caps = append(caps, "symref=HEAD:"+head.Target)
	}

	unsentCaps := "\x00" + strings.Join(caps, " ")
	writeRef := func(ref refs.Ref) error {
		out.Line(ref.ID.String(), " ", ref.Name, unsentCaps)
		unsentCaps = ""
		if !fetch {
			return nil
		}
		peeled, err := r.Peeled(ctx, ref)
		if err == nil && !peeled.IsZero() {
			out.Line(peeled.String(), " ", ref.Name, "^{}")
		}
		return err
	}
	if hasHead {
		if err := writeRef(head); err != nil {
			return err
		}
	}
	for ref, err := range r.List(ctx, "refs/") {
		if err != nil {
			return err
		}
		if err := writeRef(ref); err != nil {
			return err
		}
	}
	if unsentCaps != "" {
		out.Line(strings.Repeat("00", r.Format().Size()), " capabilities^{}", unsentCaps)
	}

	shallow, err := r.Shallow(ctx)
	if err != nil {
		return err
	}
	for _, id := range shallow {
		out.Line("shallow ", id.String())
	}
	out.Mark(pktline.Flush)
	return out.Send()
}
