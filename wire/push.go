package wire

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client/remote"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/refspec"
)

// PushOptions are the options of [Push].
type PushOptions struct {
	ConnectOptions

	// Refspecs say what to push and where, as in git; ":NAME" deletes. The default
	// is remote.NAME.push, which also gives a destination to a ref that has none.
	Refspecs []string

	Atomic bool // Moves all of the refs or none.
	Force  bool // As if every refspec started with "+".

	// Leases forces the named refs of the remote, but only from the given values,
	// where zero means absent. A ref with another value gets [refs.ErrConflict].
	Leases map[string]object.ID

	// Options are passed to the remote's hooks.
	Options []string
}

// Push sends objects and refs from repo to a remote, which is a name from
// repo's config, an address, or "" for origin. It updates the refs below
// refs/remotes/ that track what it pushed.
//
// If some refs are refused, here or there, the error matches each
// [RefResult.Err] and comes with the results.
func Push(ctx context.Context, repo *storage.Repository, remote string, opts *PushOptions) ([]RefResult, error) {
	to, err := loadRemote(ctx, repo, remote)
	if err != nil {
		return nil, err
	}
	p := &pusher{repo: repo, remote: remote, to: to, opts: cmp.Or(opts, &PushOptions{})}
	specs, err := refspec.ParsePush(p.opts.Refspecs...)
	if err != nil {
		return nil, err
	} else if p.configured, err = refspec.ParsePush(to.push...); err != nil {
		return nil, err
	} else if len(specs) == 0 {
		specs, p.configured = p.configured, nil
	}
	if len(specs) == 0 {
		return nil, errors.New("a push needs a refspec")
	}
	if p.client, err = newClient(to.pushURL, &p.opts.ConnectOptions); err != nil {
		return nil, err
	}
	p.format = repo.Format()
	var results []RefResult
	err = p.converse(ctx, protocol.ReceivePack, "push to", func() error {
		planned, err := p.plan(ctx, specs)
		if err == nil {
			err = p.deliver(ctx, planned)
		}
		if err != nil {
			return err
		}
		results = planned
		return errors.Join(refusals(results), p.track(ctx, results))
	})
	return results, err
}

// pusher is one push.
type pusher struct {
	*client
	repo       *storage.Repository
	opts       *PushOptions
	remote     string
	to         *remoteConfig
	configured refspec.List // From remote.NAME.push, unless those are what is pushed.
	branches   []object.ID  // Those of the remote that a fetch would follow.
}

// plan returns a result for each ref, with the refusals that need no remote.
func (p *pusher) plan(ctx context.Context, specs refspec.List) ([]RefResult, error) {
	if err := p.checkFormat(p.repo); err != nil {
		return nil, err
	}
	theirs, err := p.Refs(ctx, nil)
	if err != nil {
		return nil, err
	}
	var ours []refs.Ref
	for ref, err := range p.repo.Refs(ctx, "refs/") {
		if err != nil {
			return nil, err
		}
		ours = append(ours, ref)
	}
	matches, err := specs.MatchPush(p.configured, ours, theirs, func(revision string) (refs.Ref, error) { return p.resolve(ctx, revision) })
	if err != nil {
		return nil, err
	}
	old := make(map[string]object.ID, len(theirs))
	for _, ref := range theirs {
		old[ref.Name] = ref.ID
		if _, _, followed := p.to.fetch.Map(ref.Name); followed && strings.HasPrefix(ref.Name, "refs/heads/") {
			p.branches = append(p.branches, ref.ID)
		}
	}
	results := make([]RefResult, len(matches))
	for i, m := range matches {
		r := &results[i]
		*r = RefResult{Source: m.Src.Name, Name: m.Dst, Old: old[m.Dst], New: m.Src.ID}
		switch expected, leased := p.lease(r.Name); {
		case r.Old == r.New:
		case leased && expected != r.Old:
			r.Err = fmt.Errorf("stale info: the lease is for %s, and the remote has %s: %w", p.Format.Hex(expected), p.Format.Hex(r.Old), refs.ErrConflict)
		case r.New.IsZero() && !p.Can("delete-refs"):
			r.Err = fmt.Errorf("the remote does not delete refs: %w", errors.ErrUnsupported)
		default:
			if err := judgeMove(ctx, p.repo, r, m.Force || p.opts.Force || leased); err != nil {
				return nil, err
			}
		}
	}
	if p.opts.Atomic && refusals(results) != nil {
		_, pending := pendingUpdates(results)
		for _, r := range pending {
			r.Err = storage.ErrAtomic
		}
	}
	return results, nil
}

// resolve gives HEAD the name of its branch, and any other revision no name.
func (p *pusher) resolve(ctx context.Context, revision string) (ref refs.Ref, err error) {
	if revision == "HEAD" {
		head, err := p.repo.Ref(ctx, revision)
		if err != nil {
			return ref, err
		}
		ref.Name = head.Target
	}
	ref.ID, err = p.repo.Resolve(ctx, revision)
	return ref, err
}

func (p *pusher) lease(name string) (object.ID, bool) {
	for short, id := range p.opts.Leases {
		if slices.Contains(refspec.Expand(short), name) {
			return id, true
		}
	}
	return object.ID{}, false
}

// deliver pushes, and once more with the blobs of our ODBs included if the
// remote's ODBs of the same names turn out to lack them.
func (p *pusher) deliver(ctx context.Context, results []RefResult) error {
	_, pending := pendingUpdates(results)
	if len(pending) == 0 {
		return nil
	}
	shared, err := p.odbsInCommon(ctx, p.repo)
	if err != nil {
		return err
	}
	omitted, err := p.send(ctx, pending, &storage.PackRequest{PeerODBs: shared})
	if err != nil || omitted == 0 || len(shared) == 0 {
		return err
	}
	lacking := slices.DeleteFunc(slices.Clone(pending), func(r *RefResult) bool {
		rejected, ok := errors.AsType[*RejectedError](r.Err)
		return !ok || !strings.HasPrefix(rejected.Reason, protocol.MissingObjects)
	})
	if len(lacking) == 0 {
		return nil
	}
	if p.opts.Atomic {
		lacking = pending
	}
	if _, err := p.send(ctx, lacking, &storage.PackRequest{Inline: true}); err != nil {
		for _, r := range lacking {
			r.Err = p.dialer.CleanError(err) // The other refs have moved, so the results must get out.
		}
	}
	return nil
}

// send makes one push and sets each result's Err. It returns how many blobs
// the pack left to the remote's ODBs.
func (p *pusher) send(ctx context.Context, pending []*RefResult, pack *storage.PackRequest) (omitted int, err error) {
	req := &remote.PushRequest{Atomic: p.opts.Atomic, Options: p.opts.Options}
	if req.Shallow, err = p.repo.Shallow(ctx); err != nil {
		return 0, err
	}
	for _, r := range pending {
		req.Commands = append(req.Commands, remote.Command{Name: r.Name, Old: r.Old, New: r.New})
		if !r.New.IsZero() {
			pack.Wants = append(pack.Wants, r.New)
		}
	}
	pack.Haves, pack.Progress = p.Tips(), p.progress()
	pack.Thin, pack.RefDeltas = !p.Can("no-thin"), !p.Can("ofs-delta")
	if report := pack.Progress; report != nil {
		req.Sent = func(done, total int64) { report(storage.Progress{Stage: "Sending bytes", Done: done, Total: total}) }
	}
	req.WritePack = func(w io.Writer) error {
		plan, err := p.planPack(ctx, pack)
		if err != nil {
			return err
		}
		defer plan.Close()
		omitted = plan.Omitted
		_, err = plan.Write(ctx, w)
		return err
	}
	reasons, err := p.Push(ctx, req)
	for i, reason := range reasons {
		if pending[i].Err = nil; reason != "" {
			pending[i].Err = &RejectedError{Reason: p.dialer.CleanLine(reason)}
		}
	}
	return omitted, err
}

// planPack is PlanPack, also for a partial clone that lacks objects.
func (p *pusher) planPack(ctx context.Context, req *storage.PackRequest) (*storage.PackPlan, error) {
	plan, err := p.repo.PlanPack(ctx, req)
	if !errors.Is(err, object.ErrNotFound) || !p.to.partial {
		return plan, err
	}
	if err := p.catchUp(ctx); err != nil {
		p.repo.Logger().WarnContext(ctx, "cannot learn what the remote has, so the push may send more", "error", err)
	}
	req.FetchMissing = true
	return p.repo.PlanPack(ctx, req)
}

// catchUp fetches the commits of a promisor remote's branches, and moves no ref.
// What they reach need not be sent, which spares fetching all of its blobs.
func (p *pusher) catchUp(ctx context.Context) error {
	shallow, err := p.repo.Shallow(ctx)
	if err != nil || len(shallow) > 0 || !p.to.promisor || p.to.url != p.to.pushURL {
		return err
	}
	unknown, err := stillAbsent(ctx, p.repo, p.branches)
	if len(unknown) == 0 {
		return err
	}
	opts := &FetchOptions{ConnectOptions: p.opts.ConnectOptions, NoTags: true}
	for _, id := range unknown {
		opts.Refspecs = append(opts.Refspecs, id.String())
	}
	_, err = Fetch(ctx, p.repo, p.remote, opts)
	return err
}

// track moves the refs that mirror the remote's. Those of a bare clone are its
// own branches, which a push must leave alone.
func (p *pusher) track(ctx context.Context, results []RefResult) error {
	tx := refs.Transaction{Message: "update by push"}
	for _, r := range results {
		if dst, _, ok := p.to.fetch.Map(r.Name); ok && r.Err == nil && strings.HasPrefix(dst, "refs/remotes/") {
			tx.Updates = append(tx.Updates, refs.Update{Name: dst, New: r.New, Force: true})
		}
	}
	if len(tx.Updates) == 0 {
		return nil
	}
	if err := p.repo.UpdateRefs(ctx, tx); err != nil {
		return fmt.Errorf("the push is done, but its tracking refs are not updated: %w", err)
	}
	return nil
}
