package wire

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
	"github.com/gitkeel/gitkeel/wire/internal/client/download"
)

const (
	maxBundleListBytes = 1 << 20
	maxBundleListDepth = 4
)

// seeder fills a new clone from the bundles that its remote offers.
type seeder struct {
	*fetcher
	anyHost  bool
	requests int
}

// seed adds the tips of the bundles that worked to f.complete. Whatever goes
// wrong with them, the fetch that follows makes up for it.
func (f *fetcher) seed(ctx context.Context) error {
	cfg, err := f.repo.Config(ctx)
	if err != nil {
		return err
	}
	// Unset, the key allows only the remote's own host.
	const key = "transfer.bundleURI"
	allowed, err := cfg.Bool(key, true)
	if err != nil || !allowed {
		return err
	}
	s := &seeder{fetcher: f}
	_, s.anyHost = cfg.Get(key)
	base, err := url.Parse(strings.TrimRight(f.dialer.String(), "/") + "/")
	if err != nil {
		base = new(url.URL)
	}
	offer, err := f.BundleList(ctx)
	if err == nil {
		_, err = s.useList(ctx, offer, base, 1)
	}
	s.warn(ctx, err)
	return ctx.Err()
}

func (s *seeder) warn(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil {
		s.repo.Logger().WarnContext(ctx, "doing without an offered bundle", "error", s.dialer.CleanError(err).Error())
	}
}

// useList reports whether any bundle of a list was applied. One that builds on
// commits that have not arrived waits until another has brought them.
func (s *seeder) useList(ctx context.Context, settings *config.Config, base *url.URL, depth int) (used bool, err error) {
	list, err := download.ParseBundleList(settings, base)
	if err != nil {
		return false, err
	}
	pending := slices.DeleteFunc(list.URLs, func(u *url.URL) bool {
		return !s.anyHost && !strings.EqualFold(u.Hostname(), s.dialer.Hostname())
	})
	needs := make(map[*url.URL][]object.ID)
	for i := 0; i < len(pending) && s.requests < download.MaxBundles && ctx.Err() == nil; {
		u := pending[i]
		if checkPrerequisites(ctx, s.repo, needs[u]) != nil {
			i++
			continue
		}
		applied, lacking, err := s.useURL(ctx, u, depth)
		if needs[u] = lacking; len(lacking) > 0 {
			continue
		}
		s.warn(ctx, err)
		used = used || applied
		if applied && (list.Any || list.NewestFirst && i == 0) {
			break
		}
		pending, i = slices.Delete(pending, i, i+1), 0
	}
	return used, nil
}

// useURL applies a bundle or a list, or returns the prerequisites that are lacking.
func (s *seeder) useURL(ctx context.Context, u *url.URL, depth int) (applied bool, lacking []object.ID, err error) {
	s.requests++
	s.Pause()
	var list *config.Config
	err = download.Read(ctx, s.dialer, s.folder, download.Resource{URL: u}, func(r io.Reader) (err error) {
		in := bufio.NewReaderSize(r, 64<<10)
		if start, _ := in.Peek(len("# v2 git bundle")); !strings.HasSuffix(string(start), " git bundle") {
			list, err = readBundleList(in, depth)
			return err
		}
		header, err := bundle.ReadHeader(in)
		if err != nil {
			return err
		}
		if header.Format != s.Format || header.Filter != "" {
			return errors.New("the bundle is filtered, or has another object format")
		}
		if lacking, err = stillAbsent(ctx, s.repo, header.Prerequisites); err != nil || len(lacking) > 0 {
			return err
		}
		return s.unbundle(ctx, header, in)
	})
	if err == nil && list != nil {
		applied, err = s.useList(ctx, list, u, depth+1)
		return applied, nil, err
	}
	return err == nil && len(lacking) == 0, lacking, err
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

// unbundle keeps a bundle's pack only if it is complete.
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
	if _, err := q.AddPack(ctx, pack, s.packOptions(s.progress())); err != nil {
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
