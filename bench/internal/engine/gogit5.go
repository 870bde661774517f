package engine

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/go-git/go-billy/v5/osfs"
	gogit "github.com/go-git/go-git/v5"
	"github.com/go-git/go-git/v5/plumbing"
	"github.com/go-git/go-git/v5/plumbing/cache"
	"github.com/go-git/go-git/v5/plumbing/format/idxfile"
	"github.com/go-git/go-git/v5/plumbing/format/packfile"
	"github.com/go-git/go-git/v5/storage/filesystem"
)

type goGit5 struct{}

func (goGit5) open(repo string) *filesystem.Storage {
	return filesystem.NewStorageWithOptions(osfs.New(repo), cache.NewObjectLRUDefault(), filesystem.Options{KeepDescriptors: true})
}

func (goGit5) IndexPack(_ context.Context, pack, idx string) error {
	return convertFile(pack, idx, func(in *os.File, out io.Writer) error {
		var entries idxfile.Writer
		parser, err := packfile.NewParser(packfile.NewScanner(in), &entries)
		if err != nil {
			return err
		}
		if _, err := parser.Parse(); err != nil {
			return err
		}
		index, err := entries.Index()
		if err != nil {
			return err
		}
		_, err = idxfile.NewEncoder(out).Encode(index)
		return err
	})
}

func (g goGit5) Read(_ context.Context, repo, list string, to *Sink) error {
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

func (g goGit5) ReadAll(_ context.Context, repo string, to *Sink) error {
	s := g.open(repo)
	defer s.Close()
	objects, err := s.IterEncodedObjects(plumbing.AnyObject)
	if err != nil {
		return err
	}
	return objects.ForEach(func(o plumbing.EncodedObject) error { return to.addOpened(o.Type().String(), o.Reader) })
}

func (g goGit5) Clone(ctx context.Context, url, dir string) error {
	s := g.open(dir)
	_, err := gogit.CloneContext(ctx, s, nil, &gogit.CloneOptions{URL: url, Mirror: true})
	return errors.Join(err, s.Close())
}
