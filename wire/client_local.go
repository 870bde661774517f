package wire

import (
	"context"
	"errors"
	"io"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// localRemote serves a remote whose address is a path. The client talks to a
// [Server] in the same process, so a local remote needs no code of its own.
type localRemote struct {
	openLocal func(ctx context.Context, path string) (*storage.Repository, error) // May be nil.
}

// serve answers one conversation. The caller chose the repository and can open
// it, so the server allows everything and sets no limits.
func (l localRemote) serve(ctx context.Context, path, service, parameters string, in io.Reader, out io.Writer) error {
	repo, err := l.find(ctx, path)
	if err != nil {
		return err
	}
	defer repo.Close()
	server := &Server{
		Repos:     Single(repo),
		Authorize: func(context.Context, *Request) error { return nil },
		Limits:    Limits{Idle: -1, RequestBytes: -1, PushBytes: -1, Wants: -1, Haves: -1, Prefixes: -1, Commands: -1, CacheBytes: -1},
	}
	req := &Request{Repo: "local", Push: service == protocol.ReceivePack, Protocol: parameters}
	return server.ServeStream(ctx, req, in, out)
}

// find opens the repository at path, or else the one at path plus ".git".
func (l localRemote) find(ctx context.Context, path string) (*storage.Repository, error) {
	repo, err := l.open(ctx, path)
	if !errors.Is(err, storage.ErrNotRepository) {
		return repo, err
	}
	repo, suffixedErr := l.open(ctx, path+".git")
	if errors.Is(suffixedErr, storage.ErrNotRepository) {
		return nil, err // It names the path that the caller gave.
	}
	return repo, suffixedErr
}

func (l localRemote) open(ctx context.Context, path string) (*storage.Repository, error) {
	if l.openLocal != nil {
		return l.openLocal(ctx, path)
	}
	return storage.Open(ctx, path, nil)
}
