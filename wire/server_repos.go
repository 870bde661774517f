package wire

import (
	"context"

	"github.com/gitkeel/gitkeel/storage"
)

// Repositories resolves requests to repositories. [Dir] and [Single] are ready-made.
type Repositories interface {
	// Open returns the repository that req names, which must stay open until
	// release is called. If there is none, the error matches
	// [storage.ErrNotRepository]. Fetches share work only if they get the same
	// Repository, so keep it open between requests.
	Open(ctx context.Context, req *Request) (repo *storage.Repository, release func(), err error)
}

// Single returns Repositories that answer every name with repo, and never close it.
func Single(repo *storage.Repository) Repositories { return singleRepo{repo} }

type singleRepo struct{ repo *storage.Repository }

func (s singleRepo) Open(context.Context, *Request) (*storage.Repository, func(), error) {
	return s.repo, func() {}, nil
}
