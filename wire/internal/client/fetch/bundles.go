package fetch

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack/bundle"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client"
	"github.com/gitkeel/gitkeel/wire/internal/client/download"
)

const (
	maxBundleListBytes = 1 << 20
	maxBundleListDepth = 4
)

// seeder fills a new clone from the bundles that its remote offers.
//
// The remote offers a list of URLs. Each one leads to a bundle or to another list.
type seeder struct {
	*Fetcher
	allowAnyHost bool // If false, only URLs on the remote's own host are requested.
	requests     int  // How many bundles and lists have been requested.
}

// SeedFromBundles stores the bundles that the remote offers, so that the fetch
// has less to ask for. It adds their tips to f.complete. A bundle that fails
// costs only a warning, because the fetch makes up for it.
func (f *Fetcher) SeedFromBundles(ctx context.Context) error {
	cfg, err := f.repo.Config(ctx)
	if err != nil {
		return err
	}
	// True allows any host, and false none. Unset allows only the remote's own host.
	const key = "transfer.bundleURI"
	allowed, err := cfg.Bool(key, true)
	if err != nil || !allowed {
		return err
	}
	_, isSet := cfg.Get(key)
	s := &seeder{Fetcher: f, allowAnyHost: isSet}
	s.warn(ctx, s.applyOffer(ctx))
	return ctx.Err()
}

// applyOffer asks the remote for its list of bundles, and applies that.
func (s *seeder) applyOffer(ctx context.Context) error {
	base, err := url.Parse(strings.TrimRight(s.conn.Dialer.String(), "/") + "/")
	if err != nil {
		base = new(url.URL) // The address is no URL, so only absolute URIs can work.
	}
	offer, err := s.conn.BundleList(ctx)
	if err != nil {
		return err
	}
	_, err = s.applyList(ctx, offer, base, 1)
	return err
}

func (s *seeder) warn(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil {
		s.repo.Logger().WarnContext(ctx, "doing without an offered bundle", "error", s.conn.Dialer.CleanError(err).Error())
	}
}

// applyList tries the URLs of a list in order, and reports whether any bundle was
// applied. A bundle that builds on commits that have not arrived is put off until
// another bundle has brought them. The remote's own list has depth 1.
func (s *seeder) applyList(ctx context.Context, settings *config.Config, base *url.URL, depth int) (appliedAny bool, err error) {
	list, err := download.ParseBundleList(settings, base)
	if err != nil {
		return false, err
	}
	pending := slices.DeleteFunc(list.URLs, func(u *url.URL) bool {
		return !s.allowAnyHost && !strings.EqualFold(u.Hostname(), s.conn.Dialer.Hostname())
	})
	waitsFor := make(map[*url.URL][]object.ID)
	for i := 0; i < len(pending) && s.requests < download.MaxBundles && ctx.Err() == nil; {
		u := pending[i]
		if checkPrerequisites(ctx, s.repo, waitsFor[u]) != nil {
			i++
			continue
		}
		applied, lacking, err := s.applyURL(ctx, u, depth)
		waitsFor[u] = lacking
		if len(lacking) > 0 {
			continue
		}
		s.warn(ctx, err)
		appliedAny = appliedAny || applied
		if applied && (list.Any || list.NewestFirst && i == 0) {
			break // The list says that this bundle is enough.
		}
		// Start again at the top, where a bundle may have been waiting for this one.
		pending = slices.Delete(pending, i, i+1)
		i = 0
	}
	return appliedAny, nil
}

// applyURL downloads and applies a bundle or a nested list. If a bundle builds on
// commits that are not here, it returns those instead.
func (s *seeder) applyURL(ctx context.Context, u *url.URL, depth int) (applied bool, lacking []object.ID, err error) {
	s.requests++
	s.conn.Pause()
	var nested *config.Config
	err = download.Read(ctx, s.conn.Dialer, s.folder, download.Resource{URL: u}, func(r io.Reader) (err error) {
		in := bufio.NewReaderSize(r, 64<<10)
		if isBundle(in) {
			lacking, err = s.applyBundle(ctx, in)
		} else {
			nested, err = readBundleList(in, depth)
		}
		return err
	})
	if err != nil || len(lacking) > 0 {
		return false, lacking, err
	}
	if nested == nil {
		return true, nil, nil
	}
	applied, err = s.applyList(ctx, nested, u, depth+1)
	return applied, nil, err
}

// isBundle looks ahead for the signature of a bundle of any version.
func isBundle(in *bufio.Reader) bool {
	start, _ := in.Peek(len("# v2 git bundle"))
	return strings.HasSuffix(string(start), " git bundle")
}

// applyBundle stores a bundle's pack, or returns the prerequisites that are not here.
func (s *seeder) applyBundle(ctx context.Context, in *bufio.Reader) (lacking []object.ID, err error) {
	header, err := bundle.ReadHeader(in)
	if err != nil {
		return nil, err
	}
	if header.Format != s.conn.Format || header.Filter != "" {
		return nil, errors.New("the bundle is filtered, or has another object format")
	}
	lacking, err = client.AbsentLocally(ctx, s.repo, header.Prerequisites)
	if err != nil || len(lacking) > 0 {
		return lacking, err
	}
	return nil, s.unbundle(ctx, header, in)
}

func readBundleList(r io.Reader, depth int) (*config.Config, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxBundleListBytes+1))
	if err != nil {
		return nil, err
	}
	list, err := config.Parse("bundle list", data)
	if err != nil || len(data) > maxBundleListBytes || len(list.Subsections("bundle")) == 0 {
		return nil, errors.New("it is neither a bundle nor a bundle list")
	}
	if depth >= maxBundleListDepth {
		return nil, fmt.Errorf("bundle lists are nested more than %d deep", maxBundleListDepth)
	}
	return list, nil
}

// unbundle reads a bundle's pack into a quarantine of its own, and publishes that
// only if the bundle's tips are complete.
func (s *seeder) unbundle(ctx context.Context, header *bundle.Header, pack io.Reader) error {
	q, err := s.repo.Quarantine(ctx)
	if err != nil {
		return err
	}
	defer q.Close()
	tips := make([]object.ID, len(header.Refs))
	for i, ref := range header.Refs {
		tips[i] = ref.ID
	}
	if _, err := q.AddPack(ctx, pack, s.packOptions(s.conn.Progress())); err != nil {
		return err
	}
	if err := q.Check(ctx, tips, &storage.CheckOptions{Complete: s.complete}); err != nil {
		return err
	}
	if _, err := q.Publish(ctx, nil, nil); err != nil {
		return err
	}
	s.complete = append(s.complete, tips...)
	return nil
}
