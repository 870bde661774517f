package engine

import (
	"context"
	"crypto"
	"errors"
	"io"
	"log"
	"net/http"
	"os"

	"github.com/go-git/go-billy/v6/osfs"
	gogit "github.com/go-git/go-git/v6"
	"github.com/go-git/go-git/v6/backend"
	"github.com/go-git/go-git/v6/plumbing"
	"github.com/go-git/go-git/v6/plumbing/cache"
	"github.com/go-git/go-git/v6/plumbing/format/config"
	"github.com/go-git/go-git/v6/plumbing/format/idxfile"
	"github.com/go-git/go-git/v6/plumbing/format/packfile"
	"github.com/go-git/go-git/v6/plumbing/transport"
	"github.com/go-git/go-git/v6/storage/filesystem"
)

type goGit6 struct{ format string }

func (goGit6) open(repo string) *filesystem.Storage {
	return filesystem.NewStorageWithOptions(osfs.New(repo, osfs.WithMmap()), cache.NewObjectLRUDefault(), filesystem.Options{UseInMemoryIdx: true})
}

func (g goGit6) IndexPack(_ context.Context, pack, idx string) error {
	return convertFile(pack, idx, func(in *os.File, out io.Writer) error {
		var entries idxfile.Writer
		parser := packfile.NewParser(in, packfile.WithScannerObservers(&entries), packfile.WithObjectFormat(config.ObjectFormat(g.format)))
		if _, err := parser.Parse(); err != nil {
			return err
		}
		index, err := entries.Index()
		if err != nil {
			return err
		}
		hash := map[string]crypto.Hash{"sha1": crypto.SHA1, "sha256": crypto.SHA256}[g.format]
		return idxfile.Encode(out, hash.New(), index)
	})
}

func (g goGit6) Read(_ context.Context, repo, list string, to *Sink) error {
	s := g.open(repo)
	defer s.Close()
	return eachListed(list, func(id, _ string) error {
		o, err := s.EncodedObject(plumbing.AnyObject, plumbing.NewHash(id))
		if err != nil {
			return err
		}
		return to.addOpened(o.Type().String(), o.Reader)
	})
}

func (g goGit6) ReadAll(_ context.Context, repo string, to *Sink) error {
	s := g.open(repo)
	defer s.Close()
	objects, err := s.IterEncodedObjects(plumbing.AnyObject)
	if err != nil {
		return err
	}
	return objects.ForEach(func(o plumbing.EncodedObject) error { return to.addOpened(o.Type().String(), o.Reader) })
}

func (g goGit6) Clone(ctx context.Context, url, dir string) error {
	s := g.open(dir)
	_, err := gogit.CloneContext(ctx, s, nil, &gogit.CloneOptions{URL: url, Mirror: true, Bare: true})
	return errors.Join(err, s.Close())
}

func (goGit6) Serve(_ context.Context, root string, _ ServeOptions) (http.Handler, func() error, error) {
	b := backend.New(transport.NewFilesystemLoader(osfs.New(root, osfs.WithMmap()), true))
	b.ErrorLog = log.Default()
	return b, nothingToClose, nil
}
