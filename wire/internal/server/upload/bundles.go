package upload

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

// configuredBundles returns the config's bundle.* settings, as lines for the client.
func (s *Session) configuredBundles() []string {
	var lines []string
	for key, value := range s.Repo.Settings.Entries() {
		if strings.HasPrefix(key, "bundle.") {
			lines = append(lines, key+"="+value)
		}
	}
	return lines
}

// bundleURI answers the bundle-uri command. It lists the bundles in the repository's
// config. If there are none, it offers the repository's own bundle.
func (s *Session) bundleURI(ctx context.Context) {
	lines := s.configuredBundles()
	if len(lines) == 0 {
		lines = s.ownBundle(ctx)
	}
	for _, line := range lines {
		s.Out.Line(line)
	}
}

// ownBundle returns the lines that offer the repository's own bundle, or none.
func (s *Session) ownBundle(ctx context.Context) []string {
	if s.Links.Bundle == nil {
		return nil
	}
	link, err := s.bundleLink(ctx)
	if errors.Is(err, storage.ErrNoBundle) {
		return nil
	}
	if err != nil {
		// A client can do without a bundle, so this must not end the conversation.
		s.Repo.Logger().WarnContext(ctx, "offering no bundle", "error", err)
		return nil
	}
	if link == "" {
		return nil
	}
	return []string{"bundle.version=1", "bundle.mode=all", "bundle.main.uri=" + link}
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
	if err != nil {
		return nil, err
	}
	if err := s.checkBundleIsVisible(ctx, b); err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

// checkBundleIsVisible returns [storage.ErrNoBundle] if a bundle has an object that
// no visible ref reaches, or names a hidden ref in its header.
func (s *Session) checkBundleIsVisible(ctx context.Context, b *storage.Bundle) error {
	if !s.ReachableOnly && !s.Repo.Restricted() {
		return nil
	}
	var tips []object.ID
	for _, ref := range slices.Concat(b.Refs, b.Others) {
		tips = append(tips, ref.ID)
	}
	hidden, err := s.unreachable(ctx, tips)
	if err != nil {
		return err
	}
	if len(hidden) > 0 {
		return storage.ErrNoBundle
	}
	for _, ref := range b.Refs {
		if !s.Repo.Visible(ref.Name) {
			return storage.ErrNoBundle
		}
	}
	return nil
}
