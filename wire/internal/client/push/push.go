// Package push sends objects and refs from a repository to a remote.
//
// A push has three steps:
//
//  1. Match the refspecs against the refs of both sides, and refuse the moves that
//     we can judge ourselves, such as one that is no fast-forward (plan.go).
//  2. Send the other moves, with a pack of what the remote lacks, and read its
//     verdict on each (send.go).
//  3. Move our refs below refs/remotes/ that track the refs that have moved.
//
// There is no negotiation. The remote's advertised refs say what it has.
package push

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/refspec"
)

// Options say what to push. wire.PushOptions documents most of the fields.
type Options struct {
	Refspecs    []string
	Atomic      bool
	Force       bool
	Leases      map[string]object.ID
	HookOptions []string

	// Rejected makes the Err for a ref that the remote refused to move. It must be set.
	Rejected func(reason string) error
}

// Run pushes to a remote, which is a name from repo's config, an address, or ""
// for origin. If refs are refused, it returns the results as well as an error.
func Run(ctx context.Context, repo *storage.Repository, nameOrURL string, connect client.Options, opts Options) ([]client.RefResult, error) {
	config, err := client.LoadRemote(ctx, repo, nameOrURL)
	if err != nil {
		return nil, err
	}
	p := &pusher{repo: repo, nameOrURL: nameOrURL, config: config, connect: connect, opts: opts}
	if err := p.chooseRefspecs(); err != nil {
		return nil, err
	}
	p.conn, err = client.NewConn(config.PushURL, connect)
	if err != nil {
		return nil, err
	}
	p.conn.PushFormat = repo.Format()

	var results []client.RefResult
	err = p.conn.Converse(ctx, protocol.ReceivePack, "push to", func() error {
		planned, err := p.plan(ctx)
		if err != nil {
			return err
		}
		if err := p.send(ctx, client.Pending(planned)); err != nil {
			return err
		}
		results = planned
		trackingErr := p.updateTrackingRefs(ctx, results)
		return errors.Join(client.Refusals(results), trackingErr)
	})
	return results, err
}

// pusher is the state of one push.
type pusher struct {
	conn      *client.Conn
	repo      *storage.Repository
	nameOrURL string
	config    *client.RemoteConfig
	connect   client.Options
	opts      Options

	specs        refspec.List // What is pushed.
	destinations refspec.List // Supplies the destinations that specs leave out.

	trackedTips []object.ID // The values of the remote's branches that a fetch would follow.
}

// chooseRefspecs takes the caller's refspecs, or else those of remote.NAME.push.
// If the caller gave some, the configured ones only supply destinations.
func (p *pusher) chooseRefspecs() error {
	given, err := refspec.ParsePush(p.opts.Refspecs...)
	if err != nil {
		return err
	}
	configured, err := refspec.ParsePush(p.config.Push...)
	if err != nil {
		return err
	}
	switch {
	case len(given) > 0:
		p.specs = given
		p.destinations = configured
	case len(configured) > 0:
		p.specs = configured
	default:
		return errors.New("a push needs a refspec")
	}
	return nil
}

// updateTrackingRefs moves the refs that a fetch would have stored the pushed refs
// in, if they are below refs/remotes/. A bare clone fetches into its own branches,
// which a push must leave alone.
func (p *pusher) updateTrackingRefs(ctx context.Context, results []client.RefResult) error {
	tx := refs.Transaction{Message: "update by push"}
	for _, r := range results {
		tracking, _, ok := p.config.Fetch.Map(r.Name)
		if ok && r.Err == nil && strings.HasPrefix(tracking, "refs/remotes/") {
			tx.Updates = append(tx.Updates, refs.Update{Name: tracking, New: r.New, Force: true})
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
