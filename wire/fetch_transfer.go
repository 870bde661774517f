package wire

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client/download"
	"github.com/gitkeel/gitkeel/wire/internal/client/remote"
	"github.com/gitkeel/gitkeel/wire/internal/client/transport"
)

// parallelDownloads is how many packfile URIs are read at once.
const parallelDownloads = 4

// transfer makes one request and puts the packs of its reply in the quarantine.
func (f *fetcher) transfer(ctx context.Context, req *remote.FetchRequest) (resp *remote.FetchResponse, err error) {
	req.Filter, req.URIProtocols = f.from.filter, f.from.uriProtocols
	req.Shallow = slices.DeleteFunc(slices.Concat(f.shallow, f.cut), func(id object.ID) bool { return slices.Contains(f.unshallow, id) })
	if req.Filter != "" && !f.Can("filter") {
		f.repo.Logger().WarnContext(ctx, "the remote cannot filter, so it sends everything", "filter", req.Filter)
	}
	err = f.Fetch(ctx, req, func(r *remote.FetchResponse, pack io.Reader) error {
		resp = r
		if err := checkPrerequisites(ctx, f.repo, r.Prerequisites); err != nil {
			return err
		}
		_, err := f.quarantine.AddPack(ctx, pack, f.packOptions(f.progress()))
		if errors.Is(err, object.ErrCorrupt) && f.from.partial && len(r.Prerequisites) > 0 {
			return fmt.Errorf("the bundle may build on objects that this partial clone left out: %w", err)
		} else if err != nil {
			return fmt.Errorf("receive the pack: %w", err)
		}
		return nil
	})
	if err == nil {
		err = f.downloadPacks(ctx, resp.URIs)
	}
	if err == nil {
		err = f.moveEdge(ctx, req, resp)
	}
	return resp, err
}

func (f *fetcher) packOptions(progress func(storage.Progress)) *storage.AddPackOptions {
	return &storage.AddPackOptions{Fsck: f.from.fsck, Promisor: f.from.promisor, Progress: progress}
}

func checkPrerequisites(ctx context.Context, repo *storage.Repository, ids []object.ID) error {
	absent, err := stillAbsent(ctx, repo, ids)
	if len(absent) > 0 {
		return fmt.Errorf("the bundle builds on a commit that this repository lacks: %w", &object.NotFoundError{ID: absent[0]})
	}
	return err
}

// downloadPacks adds the packs that the remote left to be downloaded.
func (f *fetcher) downloadPacks(ctx context.Context, uris []remote.PackURI) error {
	if len(uris) == 0 {
		return nil
	}
	f.Pause()
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelDownloads)
	wanted := make(map[object.ID]*url.URL)
	for _, p := range uris {
		u, err := url.Parse(p.URI)
		if err != nil {
			return fmt.Errorf("the remote offers the pack %v at a malformed URI", p.Checksum)
		}
		if !slices.Contains(f.from.uriProtocols, u.Scheme) {
			return fmt.Errorf("the remote offers a pack at %s, which fetch.uriProtocols does not allow", transport.Redact(u))
		}
		wanted[p.Checksum] = u
	}
	finished := f.counter("Downloading packs", len(wanted))
	for checksum, u := range wanted {
		group.Go(func() error {
			return download.Read(ctx, f.dialer, f.folder, download.Resource{URL: u, Checksum: checksum}, func(pack io.Reader) error {
				info, err := f.quarantine.AddPack(ctx, pack, f.packOptions(nil))
				if err == nil && info.Checksum != checksum {
					err = fmt.Errorf("%w: the pack's hash is %v, but the remote promised %v", object.ErrCorrupt, info.Checksum, checksum)
				}
				finished()
				return err
			})
		})
	}
	return group.Wait()
}

// counter reports the start of a stage, and returns a function that reports one step.
func (c *client) counter(stage string, total int) func() {
	p := storage.Progress{Stage: stage, Done: -1, Total: int64(total)}
	step := func() {
		c.reporting.Lock()
		defer c.reporting.Unlock()
		if p.Done++; c.opts.Progress != nil {
			c.opts.Progress(p)
		}
	}
	step()
	return step
}

// moveEdge notes where the remote cut the history. Unless we asked for a cut,
// it accepts one only where parents are really absent, so that a remote cannot
// make us forget history that we have.
func (f *fetcher) moveEdge(ctx context.Context, req *remote.FetchRequest, resp *remote.FetchResponse) error {
	edge := make(map[object.ID]bool, len(req.Shallow))
	for _, id := range req.Shallow {
		edge[id] = true
	}
	for _, id := range resp.Unshallow {
		if !edge[id] || !req.Deepens() {
			return fmt.Errorf("the remote unshallowed %v, which was not asked for", id)
		}
		f.unshallow = append(f.unshallow, id)
	}
	view := f.quarantine.Repository()
	for _, id := range resp.Shallow {
		commit, links, err := localCommit(ctx, view, id)
		if err != nil {
			return err
		}
		if edge[id] || commit != id {
			continue
		}
		if !req.Deepens() {
			absent, err := stillAbsent(ctx, view, links.Parents)
			if err != nil {
				return err
			}
			if len(absent) == 0 {
				continue
			}
			if f.folder == nil && len(req.Shallow) == 0 {
				return errors.New("the remote is shallow and this repository is not; give a depth to make it so")
			}
		}
		f.cut, edge[id] = append(f.cut, id), true
	}
	return nil
}
