// Package served is a repository as one request may see it: its settings, and
// the refs that neither they nor the application hide.
package served

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// Repo is not safe for concurrent use.
type Repo struct {
	*storage.Repository
	Settings *storage.Config

	section string
	hide    []string
	filter  func(ref string) bool
	err     error
}

// New returns the view for the service whose config section is given:
// "uploadpack" or "receive". The filter may be nil.
func New(ctx context.Context, repo *storage.Repository, section string, filter func(ref string) bool) (*Repo, error) {
	settings, err := repo.Config(ctx)
	if err != nil {
		return nil, err
	}
	r := &Repo{Repository: repo, Settings: settings, section: section, filter: filter}
	for key, value := range settings.Entries() {
		if s, ok := strings.CutSuffix(key, ".hiderefs"); ok && (s == section || s == "transfer") {
			r.hide = append(r.hide, strings.TrimRight(value, "/"))
		}
	}
	return r, nil
}

// Bool returns a setting. Check [Repo.Err] before acting on it.
func (r *Repo) Bool(key string, unset bool) bool {
	value, err := r.Settings.Bool(key, unset)
	r.note(err)
	return value
}

// Int returns a setting. Check [Repo.Err] before acting on it.
func (r *Repo) Int(key string, unset int64) int64 {
	value, err := r.Settings.Int(key, unset)
	r.note(err)
	return value
}

// KeepAlive returns how long the service may be silent; zero is for ever.
func (r *Repo) KeepAlive() time.Duration {
	return time.Duration(max(r.Int(r.section+".keepAlive", 5), 0)) * time.Second
}

// Err reports the first setting that had a bad value.
func (r *Repo) Err() error { return r.err }

func (r *Repo) note(err error) {
	if r.err == nil {
		r.err = err
	}
}

// Capabilities returns those that every service and version has.
func (r *Repo) Capabilities() []string {
	caps := []string{"agent=" + protocol.Agent, "object-format=" + r.Format().String()}
	if r.Bool("transfer.advertiseSID", false) {
		caps = append(caps, "session-id="+rand.Text())
	}
	return caps
}

// ODBWords returns the names of the ODBs as they are advertised.
func (r *Repo) ODBWords(ctx context.Context) ([]string, error) {
	names, err := r.ODBNames(ctx)
	words := make([]string, len(names))
	for i, name := range names {
		words[i] = protocol.EscapeODB(name)
	}
	return words, err
}

// Restricted reports whether any ref could be hidden.
func (r *Repo) Restricted() bool { return r.filter != nil || len(r.hide) > 0 }

// Visible reports whether the request may know of a ref. Of the hideRefs
// patterns the last that matches decides; "!" negates one, and "^" means
// nothing without namespaces.
func (r *Repo) Visible(name string) bool {
	for _, pattern := range slices.Backward(r.hide) {
		pattern, shown := strings.CutPrefix(pattern, "!")
		rest, ok := strings.CutPrefix(name, strings.TrimPrefix(pattern, "^"))
		if !ok || rest != "" && rest[0] != '/' {
			continue
		}
		if !shown {
			return false
		}
		break
	}
	return r.filter == nil || name == "HEAD" || r.filter(name)
}

// shows is Visible for a ref that was read. What the application's filter
// hides does not show through a symbolic ref either.
func (r *Repo) shows(ref refs.Ref) bool {
	return r.Visible(ref.Name) && (ref.Target == "" || r.filter == nil || r.filter(ref.Target))
}

// Lookup returns a visible ref. Its ID is zero if it is unborn. A broken ref is
// passed over with a warning, as in [Repo.List].
func (r *Repo) Lookup(ctx context.Context, name string) (ref refs.Ref, ok bool, err error) {
	if name != "HEAD" && !strings.HasPrefix(name, "refs/") {
		return ref, false, nil
	}
	ref, err = r.Ref(ctx, name)
	if errors.Is(err, refs.ErrNotFound) {
		return ref, false, nil
	}
	if err == nil && r.isLost(ctx, ref.ID) {
		err = &object.NotFoundError{ID: ref.ID}
	}
	if errors.Is(err, object.ErrCorrupt) || errors.Is(err, object.ErrNotFound) || errors.Is(err, fs.ErrPermission) {
		r.Logger().WarnContext(ctx, "ignoring a broken ref", "ref", name, "error", err)
		return refs.Ref{}, false, nil
	}
	return ref, err == nil && r.shows(ref), err
}

// isLost reports whether a ref's value certainly names no object.
func (r *Repo) isLost(ctx context.Context, id object.ID) bool {
	if id.IsZero() {
		return false
	}
	_, err := r.Stat(ctx, id)
	return errors.Is(err, object.ErrNotFound)
}

// List yields the visible refs below "refs/" that start with prefix. It passes over
// broken ones with a warning.
func (r *Repo) List(ctx context.Context, prefix string) iter.Seq2[refs.Ref, error] {
	return func(yield func(refs.Ref, error) bool) {
		for ref, err := range r.UsableRefs(ctx, prefix) {
			hidden := ref.Name != "" && !r.shows(ref)
			if !hidden && !yield(ref, err) {
				return
			}
		}
	}
}

// Tips returns the values of HEAD and the other visible refs, or of all refs.
func (r *Repo) Tips(ctx context.Context, hiddenToo bool) ([]object.ID, error) {
	var tips []object.ID
	head, ok, err := r.Lookup(ctx, "HEAD")
	if err != nil {
		return nil, err
	}
	if ok && !head.ID.IsZero() {
		tips = append(tips, head.ID)
	}
	list := r.List
	if hiddenToo {
		list = r.UsableRefs
	}
	for ref, err := range list(ctx, "refs/") {
		if err != nil {
			return nil, err
		}
		tips = append(tips, ref.ID)
	}
	return tips, nil
}

// Peeled returns what a ref to a tag leads to, and zero for any other ref. As
// in git, a tag whose target is lost is still listed.
func (r *Repo) Peeled(ctx context.Context, ref refs.Ref) (object.ID, error) {
	id, err := r.PeelRef(ctx, ref)
	switch {
	case errors.Is(err, object.ErrNotFound) || err == nil && id == ref.ID:
		return object.ID{}, nil
	case err != nil:
		return id, fmt.Errorf("%s: %w", ref.Name, err)
	}
	return id, nil
}
