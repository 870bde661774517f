package upload

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

func (s *Session) configuredBundles() []string {
	var lines []string
	for key, value := range s.Repo.Settings.Entries() {
		if strings.HasPrefix(key, "bundle.") {
			lines = append(lines, key+"="+value)
		}
	}
	return lines
}

// bundleURI lists the bundles in the repository's config, or else its own.
func (s *Session) bundleURI(ctx context.Context) error {
	lines := s.configuredBundles()
	if len(lines) == 0 && s.Links.Bundle != nil {
		link, err := s.bundleLink(ctx)
		if errors.Is(err, storage.ErrNoBundle) || err == nil && link == "" {
			return nil
		} else if err != nil {
			// A bundle is never needed, so its failure must not end the conversation.
			s.Repo.Logger().WarnContext(ctx, "offering no bundle", "error", err)
			return nil
		}
		lines = []string{"bundle.version=1", "bundle.mode=all", "bundle.main.uri=" + link}
	}
	for _, line := range lines {
		s.Out.Line(line)
	}
	return nil
}

func (s *Session) bundleLink(ctx context.Context) (string, error) {
	b, err := s.OpenBundle(ctx)
	if err != nil {
		return "", err
	}
	defer b.Close()
	return s.Links.Bundle(ctx, b)
}

// OpenBundle returns the repository's bundle if the client may have all that is
// in it. Otherwise the error matches [storage.ErrNoBundle].
func (s *Session) OpenBundle(ctx context.Context) (*storage.Bundle, error) {
	if !s.allowsBundleURI() {
		return nil, storage.ErrNoBundle
	}
	b, err := s.Repo.OpenBundle(ctx)
	if err != nil || !s.ReachableOnly && !s.Repo.Restricted() {
		return b, err
	}
	var tips []object.ID
	for _, ref := range slices.Concat(b.Refs, b.Others) {
		tips = append(tips, ref.ID)
	}
	hidden, err := s.unreachable(ctx, tips)
	if err == nil && (len(hidden) > 0 || slices.ContainsFunc(b.Refs, func(r refs.Ref) bool { return !s.Repo.Visible(r.Name) })) {
		err = storage.ErrNoBundle
	}
	if err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}
