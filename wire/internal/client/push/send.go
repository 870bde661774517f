package push

import (
	"context"
	"errors"
	"io"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client"
	"github.com/gitkeel/gitkeel/wire/internal/client/fetch"
	"github.com/gitkeel/gitkeel/wire/internal/client/remote"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// send asks the remote to make the pending moves, and sets the Err of each.
//
// The pack leaves out the blobs that are in an ODB which both sides have. But the
// remote's ODB may share only its name with ours. If the remote then refuses refs
// for missing objects, those refs are sent once more, with every blob in the pack.
func (p *pusher) send(ctx context.Context, pending []*client.RefResult) error {
	if len(pending) == 0 {
		return nil
	}
	sharedODBs, err := p.conn.SharedODBs(ctx, p.repo)
	if err != nil {
		return err
	}
	first, err := p.sendOnce(ctx, pending, &storage.PackRequest{PeerODBs: sharedODBs})
	if err != nil {
		return err
	}
	if len(sharedODBs) == 0 || first.omittedBlobs == 0 || len(first.incomplete) == 0 {
		return nil
	}

	retry := first.incomplete
	if p.opts.Atomic {
		retry = pending
	}
	if _, err := p.sendOnce(ctx, retry, &storage.PackRequest{Inline: true}); err != nil {
		// The other refs have moved, and the caller must learn that from the results.
		// So this failure belongs to the retried refs, and not to the whole push.
		for _, r := range retry {
			r.Err = p.conn.Dialer.CleanError(err)
		}
	}
	return nil
}

// attempt is what one request tells about the need for another.
type attempt struct {
	omittedBlobs int                 // How many blobs the pack left to the remote's ODBs.
	incomplete   []*client.RefResult // The refs that the remote refused for missing objects.
}

// sendOnce makes one request, and sets the Err of each pending move. The caller
// says in pack which blobs may be left out, and sendOnce fills in the rest.
func (p *pusher) sendOnce(ctx context.Context, pending []*client.RefResult, pack *storage.PackRequest) (attempt, error) {
	var outcome attempt
	shallow, err := p.repo.Shallow(ctx)
	if err != nil {
		return outcome, err
	}
	req := &remote.PushRequest{Atomic: p.opts.Atomic, Options: p.opts.HookOptions, Shallow: shallow}
	for _, r := range pending {
		req.Commands = append(req.Commands, remote.Command{Name: r.Name, Old: r.Old, New: r.New})
		if !r.New.IsZero() {
			pack.Wants = append(pack.Wants, r.New)
		}
	}
	pack.Haves = p.conn.Tips()
	pack.Thin = !p.conn.Can("no-thin")
	pack.RefDeltas = !p.conn.Can("ofs-delta")
	if report := p.conn.Progress(); report != nil {
		pack.Progress = report
		req.Sent = func(done, total int64) { report(storage.Progress{Stage: "Sending bytes", Done: done, Total: total}) }
	}
	req.WritePack = func(w io.Writer) error {
		plan, err := p.planPack(ctx, pack)
		if err != nil {
			return err
		}
		defer plan.Close()
		outcome.omittedBlobs = plan.Omitted
		_, err = plan.Write(ctx, w)
		return err
	}

	reasons, err := p.conn.Push(ctx, req)
	if err != nil {
		return outcome, err
	}
	for i, r := range pending {
		if reasons[i] == "" {
			r.Err = nil // An earlier attempt may have set it.
			continue
		}
		reason := p.conn.Dialer.CleanLine(reasons[i])
		r.Err = p.opts.Rejected(reason)
		if strings.HasPrefix(reason, protocol.MissingObjects) {
			outcome.incomplete = append(outcome.incomplete, r)
		}
	}
	return outcome, nil
}

// planPack chooses the pack's objects. A partial clone may lack some of them. It
// then first learns more of what the remote has, so that fewer are needed, and
// fetches the rest from its promisor.
func (p *pusher) planPack(ctx context.Context, req *storage.PackRequest) (*storage.PackPlan, error) {
	plan, err := p.repo.PlanPack(ctx, req)
	if !errors.Is(err, object.ErrNotFound) || !p.config.PartialClone {
		return plan, err
	}
	if err := p.fetchUnknownTips(ctx); err != nil {
		p.repo.Logger().WarnContext(ctx, "cannot learn what the remote has, so the push may send more", "error", err)
	}
	req.FetchMissing = true
	return p.repo.PlanPack(ctx, req)
}

// fetchUnknownTips fetches the commits of a promisor remote's branches, and moves
// no ref. A tip that we lack tells us nothing. Once it is here, the pack can leave
// out all that it reaches, which spares fetching those blobs only to send them back.
func (p *pusher) fetchUnknownTips(ctx context.Context) error {
	shallow, err := p.repo.Shallow(ctx)
	if err != nil {
		return err
	}
	if len(shallow) > 0 || !p.config.Promisor || p.config.URL != p.config.PushURL {
		return nil
	}
	unknown, err := client.AbsentLocally(ctx, p.repo, p.trackedTips)
	if err != nil || len(unknown) == 0 {
		return err
	}
	opts := fetch.Options{NoTags: true}
	for _, id := range unknown {
		opts.Refspecs = append(opts.Refspecs, id.String())
	}
	_, err = fetch.Run(ctx, p.repo, p.nameOrURL, p.connect, opts)
	return err
}
