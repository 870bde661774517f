package remote

import (
	"bufio"
	"context"
	"io"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/pack/bundle"
	"github.com/gitkeel/gitkeel/refs"
)

// openBundle takes a bundle file's header for the advertisement.
func (s *Session) openBundle(ctx context.Context) error {
	if err := s.readBundle(ctx, func(io.Reader) error { return nil }); err != nil {
		return err
	}
	s.Format = s.bundle.Format
	for _, ref := range s.bundle.Refs {
		if strings.Contains(ref.Name, "worktree") && !strings.HasPrefix(ref.Name, "refs/") {
			continue // "git bundle create --all" adds the HEADs of other work trees.
		}
		if err := checkName(ref.Name); err != nil {
			return err
		}
		s.refs = append(s.refs, refs.Ref{Name: ref.Name, ID: ref.ID})
	}
	return nil
}

// readBundle opens the file, reads its header into s.bundle, and calls usePack with the rest.
func (s *Session) readBundle(ctx context.Context, usePack func(io.Reader) error) error {
	f, err := vfs.Open(vfs.OS{}, s.dialer.Path)
	if err != nil {
		return err
	}
	defer f.Close()
	in := bufio.NewReader(f)
	s.bundle, err = bundle.ReadHeader(in)
	if err != nil {
		return err
	}
	return usePack(in)
}

// fetchBundle hands over the whole pack, whatever was wanted.
func (s *Session) fetchBundle(ctx context.Context, receive Receiver) error {
	return s.readBundle(ctx, func(pack io.Reader) error {
		return receive(&FetchResponse{Prerequisites: s.bundle.Prerequisites}, pack)
	})
}
