package fetch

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
	"github.com/gitkeel/gitkeel/wire/internal/client"
	"github.com/gitkeel/gitkeel/wire/internal/client/download"
	"github.com/gitkeel/gitkeel/wire/internal/client/remote"
	"github.com/gitkeel/gitkeel/wire/internal/client/transport"
)

// parallelDownloads is how many packfile URIs are read at once.
const parallelDownloads = 4

// transfer makes one request, and puts the packs of its reply into the quarantine.
// It adds to req what every request of this fetch carries.
func (f *Fetcher) transfer(ctx context.Context, req *remote.FetchRequest) (*remote.FetchResponse, error) {
	req.Filter = f.config.Filter
	req.URIProtocols = f.config.URIProtocols
	req.Shallow = f.currentEdge()
	if req.Filter != "" && !f.conn.Can("filter") {
		f.repo.Logger().WarnContext(ctx, "the remote cannot filter, so it sends everything", "filter", req.Filter)
	}

	var resp *remote.FetchResponse
	err := f.conn.Fetch(ctx, req, func(r *remote.FetchResponse, pack io.Reader) error {
		resp = r
		return f.receivePack(ctx, pack, r.Prerequisites)
	})
	if err != nil {
		return nil, err
	}
	if err := f.downloadPacks(ctx, resp.URIs); err != nil {
		return nil, err
	}
	if err := f.moveEdge(ctx, req, resp); err != nil {
		return nil, err
	}
	return resp, nil
}

// receivePack indexes the reply's own pack as it arrives. There are
// prerequisites only if the remote is a bundle file.
func (f *Fetcher) receivePack(ctx context.Context, pack io.Reader, prerequisites []object.ID) error {
	if err := checkPrerequisites(ctx, f.repo, prerequisites); err != nil {
		return err
	}
	_, err := f.quarantine.AddPack(ctx, pack, f.packOptions(f.conn.Progress()))
	if errors.Is(err, object.ErrCorrupt) && f.config.PartialClone && len(prerequisites) > 0 {
		return fmt.Errorf("the bundle may build on objects that this partial clone left out: %w", err)
	}
	if err != nil {
		return fmt.Errorf("receive the pack: %w", err)
	}
	return nil
}

func (f *Fetcher) packOptions(progress func(storage.Progress)) *storage.AddPackOptions {
	return &storage.AddPackOptions{Fsck: f.config.Fsck, Promisor: f.config.Promisor, Progress: progress}
}

// checkPrerequisites fails unless repo has all the commits that a bundle builds on.
func checkPrerequisites(ctx context.Context, repo *storage.Repository, ids []object.ID) error {
	absent, err := client.AbsentLocally(ctx, repo, ids)
	if err != nil {
		return err
	}
	if len(absent) > 0 {
		return fmt.Errorf("the bundle builds on a commit that this repository lacks: %w", &object.NotFoundError{ID: absent[0]})
	}
	return nil
}

// downloadPacks adds the packs for which the remote sent only a URI. It checks
// all URIs before it requests any.
func (f *Fetcher) downloadPacks(ctx context.Context, uris []remote.PackURI) error {
	if len(uris) == 0 {
		return nil
	}
	f.conn.Pause()
	byChecksum := make(map[object.ID]*url.URL)
	for _, offer := range uris {
		u, err := url.Parse(offer.URI)
		if err != nil {
			return fmt.Errorf("the remote offers the pack %v at a malformed URI", offer.Checksum)
		}
		if !slices.Contains(f.config.URIProtocols, u.Scheme) {
			return fmt.Errorf("the remote offers a pack at %s, which fetch.uriProtocols does not allow", transport.Redact(u))
		}
		byChecksum[offer.Checksum] = u
	}

	packDone := f.conn.StartStage("Downloading packs", len(byChecksum))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelDownloads)
	for checksum, u := range byChecksum {
		group.Go(func() error {
			resource := download.Resource{URL: u, Checksum: checksum}
			return download.Read(ctx, f.conn.Dialer, f.folder, resource, func(pack io.Reader) error {
				err := f.addDownloadedPack(ctx, pack, checksum)
				packDone()
				return err
			})
		})
	}
	return group.Wait()
}

func (f *Fetcher) addDownloadedPack(ctx context.Context, pack io.Reader, checksum object.ID) error {
	info, err := f.quarantine.AddPack(ctx, pack, f.packOptions(nil))
	if err != nil {
		return err
	}
	if info.Checksum != checksum {
		return fmt.Errorf("%w: the pack's hash is %v, but the remote promised %v", object.ErrCorrupt, info.Checksum, checksum)
	}
	return nil
}
