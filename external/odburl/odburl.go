// Package odburl opens the built-in backends by URL:
//
//	dir:PATH             package dirodb
//	pebble:PATH          package pebbleodb
//	s3://BUCKET/PREFIX   package s3odb
//
// PATH is taken as it is, without unescaping. Importing this package links all three.
package odburl

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/pebbleodb"
	"github.com/gitkeel/gitkeel/external/s3odb"
	"github.com/gitkeel/gitkeel/internal/dirstore"
	"github.com/gitkeel/gitkeel/internal/ondemand"
)

// Abs checks a URL's scheme and makes its path absolute, as it should be in a
// repository's config: a relative one starts at the current directory.
func Abs(url string) (string, error) {
	scheme, path, ok := strings.Cut(url, ":")
	const forms = "use dir:PATH, pebble:PATH or s3://BUCKET/PREFIX"
	switch {
	case !ok:
		return "", fmt.Errorf("the ODB URL %q has no scheme: %s", url, forms)
	case scheme == "s3":
		return url, nil
	case scheme != "dir" && scheme != "pebble": // The rest may hold a password.
		return "", fmt.Errorf("an ODB URL has the unknown scheme %q: %s", scheme, forms)
	case path == "":
		return "", fmt.Errorf("the ODB URL %q has no path: %s", url, forms)
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	return scheme + ":" + path, nil
}

// Opener opens backends, and shares a Pebble database or an S3 client among all
// the namespaces at one place. The zero value is ready for use.
type Opener struct {
	// Logger gets Pebble's messages.
	Logger *slog.Logger

	mu      sync.Mutex
	pebbles map[string]*pebbleodb.DB // By real path.
	buckets map[string]*s3odb.Store  // By URL.
	closed  bool
}

// Open returns a namespace of the store at a URL. It lasts until the Opener is
// closed, and needs no closing of its own. It is an [external.RecordStore] too.
//
// If there is no store at a path, the backend reads as empty, and the first write
// creates the store.
func (o *Opener) Open(ctx context.Context, url, namespace string) (external.Backend, error) {
	url, err := Abs(url)
	if err != nil {
		return nil, err
	}
	o.mu.Lock()
	err = o.checkOpen()
	o.mu.Unlock()
	if err != nil {
		return nil, err
	}
	scheme, path, _ := strings.Cut(url, ":")
	switch scheme {
	case "s3":
		return o.bucket(ctx, url, namespace)
	case "pebble":
		return ondemand.Open(ctx, path, func(ctx context.Context) (ondemand.Store, error) { return o.pebble(ctx, path, namespace) })
	}
	return ondemand.OpenDir(ctx, dirstore.DiskFor(ctx), path, namespace)
}

// checkOpen fails once the Opener is closed. The caller holds mu.
func (o *Opener) checkOpen() error {
	if o.closed {
		return fmt.Errorf("open an ODB: %w", fs.ErrClosed)
	}
	if o.pebbles == nil {
		o.pebbles = map[string]*pebbleodb.DB{}
		o.buckets = map[string]*s3odb.Store{}
	}
	return nil
}

func (o *Opener) pebble(ctx context.Context, dir, namespace string) (ondemand.Store, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if err := o.checkOpen(); err != nil {
		return nil, err
	}
	db := o.pebbles[realPath(dir)]
	if db == nil {
		var err error
		if db, err = pebbleodb.Open(ctx, dir, &pebbleodb.Options{Logger: o.Logger}); err != nil {
			return nil, err
		}
		o.pebbles[realPath(dir)] = db // It may not have existed before.
	}
	return db.Namespace(namespace).(ondemand.Store), nil
}

func realPath(dir string) string {
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		return resolved
	}
	return dir
}

func (o *Opener) bucket(ctx context.Context, url, namespace string) (external.Backend, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if err := o.checkOpen(); err != nil {
		return nil, err
	}
	if o.buckets[url] == nil {
		store, err := s3odb.Open(ctx, url, "", nil)
		if err != nil {
			return nil, err
		}
		o.buckets[url] = store
	}
	return o.buckets[url].Namespace(namespace), nil
}

// Close closes all that was opened.
func (o *Opener) Close() (err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, db := range o.pebbles {
		err = errors.Join(err, db.Close())
	}
	for _, store := range o.buckets {
		err = errors.Join(err, store.Close())
	}
	o.pebbles, o.buckets, o.closed = nil, nil, true
	return err
}
