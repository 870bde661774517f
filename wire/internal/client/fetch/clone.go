package fetch

import (
	"context"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client"
	"github.com/gitkeel/gitkeel/wire/internal/client/download"
	"github.com/gitkeel/gitkeel/wire/internal/refspec"
)

// ForClone returns a Fetcher that fills a new repository from its remote
// "origin", over the clone's open connection. It prunes nothing. The clone
// adjusts it with the methods below, and then calls [Fetcher.FetchListed].
func ForClone(ctx context.Context, conn *client.Conn, repo *storage.Repository, folder *download.Folder, opts Options) (*Fetcher, error) {
	f, err := newFetcher(ctx, repo, client.DefaultRemote, opts)
	if err != nil {
		return nil, err
	}
	f.conn = conn
	f.folder = folder
	f.pruneSpecs = nil
	return f, nil
}

func (f *Fetcher) isClone() bool { return f.folder != nil }

// AssumeEmpty saves looking for the remote's tips among the repository's objects.
func (f *Fetcher) AssumeEmpty() { f.startsEmpty = true }

// IgnoreFilter fetches every object, although the config has a partial clone's filter.
func (f *Fetcher) IgnoreFilter() { f.config.Filter = "" }

// SetForce makes all refspecs forced or none, whether or not they start with "+".
func (f *Fetcher) SetForce(force bool) {
	for i := range f.specs {
		f.specs[i].Force = force
	}
}

// AddSource fetches one more ref of the remote, with a refspec that has no destination.
func (f *Fetcher) AddSource(name string) { f.specs = append(f.specs, refspec.Spec{Src: name}) }

// Deepens reports whether the fetch asks the remote to cut the history.
func (f *Fetcher) Deepens() bool { return f.deepening.Deepens() }
