package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/cluster"
	"github.com/gitkeel/gitkeel/external/odburl"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// repositories is a directory or a cluster.
type repositories interface {
	wire.Repositories
	Create(context.Context, *wire.Request, *storage.InitOptions) error
	Close() error
}

func (a *app) openDir(ctx context.Context, o *serveFlags, root string) (*wire.Dir, error) {
	size, err := o.cacheBytes()
	if err != nil {
		return nil, err
	}
	odbs, err := parseODBs(o.odbs)
	if err != nil {
		return nil, err
	}
	for _, odb := range odbs { // Now, so that a mistake shows before the first push.
		if _, err := a.opener.Open(ctx, odb.URL, ""); err != nil {
			return nil, fmt.Errorf("--odb %s: %w", odb.Name, err)
		}
	}
	if err := os.MkdirAll(root, 0o777); err != nil {
		return nil, err
	}
	return wire.OpenDir(ctx, root, &wire.DirOptions{Storage: *a.options(), CacheSize: size, NoGC: o.noGC, ODBs: odbs})
}

// openNode joins a cluster. It sets links up so that a download link made by
// this node works on every node.
func (a *app) openNode(ctx context.Context, o *serveFlags, cache string, links *wire.Links) (*cluster.Cluster, error) {
	size, err := o.cacheBytes()
	if err != nil {
		return nil, err
	}
	c, err := a.openCluster(ctx, &o.clusterFlags, cluster.Options{CacheDir: cache, CacheSize: size, NoGC: o.noGC, Presign: o.presign})
	if err != nil {
		return nil, err
	}
	shared := c.Links()
	links.Rewrite, links.RewriteBundle = shared.Rewrite, shared.RewriteBundle
	if links.Key == nil {
		links.Key = shared.Key
	}
	return c, nil
}

func parseODBs(specs []string) ([]wire.DirODB, error) {
	var odbs []wire.DirODB
	for _, spec := range specs {
		name, url, ok := strings.Cut(spec, "=")
		if !ok || name == "" || strings.ContainsAny(name, ": \t\n") {
			return nil, errors.New("--odb takes NAME=URL, such as media=pebble:data/media")
		}
		if slices.ContainsFunc(odbs, func(o wire.DirODB) bool { return o.Name == name }) {
			return nil, fmt.Errorf("--odb names %s twice", name)
		}
		url, err := odburl.Abs(url)
		if err != nil {
			return nil, fmt.Errorf("--odb %s: %w", name, err)
		}
		odbs = append(odbs, wire.DirODB{Name: name, URL: url})
	}
	return odbs, nil
}
