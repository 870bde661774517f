// Package engine does the same work with each contestant, in the fastest way
// that its public interface offers. A contestant is an [Engine]: gitkeel and
// go-git are called as libraries, and git is run as a command. A job is written
// once, against that interface.
package engine

import (
	"context"
	"errors"
	"net/http"

	"github.com/gitkeel/gitkeel/object"
)

// The contestants.
const (
	Gitkeel = "gitkeel"
	Git     = "git"
	GoGit5  = "go-git-v5"
	GoGit6  = "go-git-v6"
)

// Names lists the contestants in the order of a table's columns.
func Names() []string { return []string{Gitkeel, Git, GoGit5, GoGit6} }

// IsPeer reports whether a contestant is only there for comparison, as go-git
// is. A peer's failure is shown as a result, and does not fail the run.
func IsPeer(name string) bool { return name != Gitkeel && name != Git }

// Engine is a contestant. A list is the path of a file with an id at the start
// of each line.
type Engine interface {
	IndexPack(ctx context.Context, pack, idx string) error
	Read(ctx context.Context, repo, list string, to *Sink) error
	ReadAll(ctx context.Context, repo string, to *Sink) error
	Clone(ctx context.Context, url, dir string) error

	// Serve serves the repositories in root by git's smart HTTP protocol, and
	// takes pushes. It stops when it is closed.
	Serve(ctx context.Context, root string, opts ServeOptions) (h http.Handler, closer func() error, err error)
}

// Keeper is an Engine that also maintains repositories and explains history.
type Keeper interface {
	// GC leaves one pack with bitmaps, and a commit-graph.
	GC(ctx context.Context, repo string) error

	// Compress packs the listed objects into dir, reusing nothing. The list has
	// each one's path after its id.
	Compress(ctx context.Context, repo, list, dir string) error

	// Log returns the ids of the last n commits that changed a path.
	Log(ctx context.Context, repo, path string, n int) ([]string, error)

	// LastCommits returns the commit that last changed each entry of HEAD's tree.
	LastCommits(ctx context.Context, repo string) (map[string]string, error)
}

// ServeOptions adjust gitkeel's server. The others have nothing like them.
type ServeOptions struct {
	Share  bool   // Identical fetches share one reply.
	ODB    string // The URL of an ODB named "media".
	GCLoop string // A repository that is collected over and over.
}

// New returns a contestant, for repositories of an object format.
func New(name, format string) (Engine, error) {
	switch {
	case name == Gitkeel:
		f, err := object.ParseFormat(format)
		return gitkeel{f}, err
	case name == Git:
		return git{format}, nil
	case name == GoGit5 && format == "sha1":
		return goGit5{}, nil
	case name == GoGit6:
		return goGit6{format}, nil
	}
	return nil, errors.ErrUnsupported
}

func nothingToClose() error { return nil }
