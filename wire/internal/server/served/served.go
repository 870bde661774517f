// Package served shows a repository as one request may see it.
//
// Two things can hide a ref from a request: the hideRefs settings in the
// repository's config, and a filter from the application. The services read refs
// through a [Repo], which applies both and passes over broken refs.
//
// A Repo also reads the settings, from one snapshot of the config. It remembers the
// first bad value, so a caller can read several settings and then check [Repo.Err] once.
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

// Repo is a repository together with the rules for one request. The methods that it
// inherits from storage.Repository hide nothing. It is not safe for concurrent use.
type Repo struct {
	*storage.Repository
	Settings *storage.Config

	section    string                // The service's section in the config.
	hideRefs   []string              // The patterns, in the order of the config.
	filter     func(ref string) bool // The application's. It may be nil.
	settingErr error                 // For the first setting that had a bad value.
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
		keySection, ok := strings.CutSuffix(key, ".hiderefs")
		if ok && (keySection == section || keySection == "transfer") {
			r.hideRefs = append(r.hideRefs, strings.TrimRight(value, "/"))
		}
	}
	return r, nil
}

// Bool returns a setting, or unset if the config lacks it. Check [Repo.Err] before
// acting on the value.
func (r *Repo) Bool(key string, unset bool) bool {
	value, err := r.Settings.Bool(key, unset)
	r.keepFirstError(err)
	return value
}

// Int is like [Repo.Bool], for a number.
func (r *Repo) Int(key string, unset int64) int64 {
	value, err := r.Settings.Int(key, unset)
	r.keepFirstError(err)
	return value
}

// KeepAlive returns how long the service may be silent before it sends a keepalive.
// Zero means that it sends none.
func (r *Repo) KeepAlive() time.Duration {
	return time.Duration(max(r.Int(r.section+".keepAlive", 5), 0)) * time.Second
}

// Err reports the first setting that had a bad value.
func (r *Repo) Err() error { return r.settingErr }

func (r *Repo) keepFirstError(err error) {
	if r.settingErr == nil {
		r.settingErr = err
	}
}

// Capabilities returns the capabilities that every service and version advertises.
func (r *Repo) Capabilities() []string {
	caps := []string{"agent=" + protocol.Agent, "object-format=" + r.Format().String()}
	if r.Bool("transfer.advertiseSID", false) {
		caps = append(caps, "session-id="+rand.Text())
	}
	return caps
}

// ODBWords returns the names of the repository's ODBs, escaped for the odb capability.
func (r *Repo) ODBWords(ctx context.Context) ([]string, error) {
	names, err := r.ODBNames(ctx)
	words := make([]string, len(names))
	for i, name := range names {
		words[i] = protocol.EscapeODB(name)
	}
	return words, err
}

// Restricted reports whether any ref could be hidden.
func (r *Repo) Restricted() bool { return r.filter != nil || len(r.hideRefs) > 0 }

// Visible reports whether the request may know of a ref. The application's filter
// is not asked about HEAD.
func (r *Repo) Visible(name string) bool {
	if r.hiddenByConfig(name) {
		return false
	}
	return r.filter == nil || name == "HEAD" || r.filter(name)
}

// hiddenByConfig applies the hideRefs patterns. A pattern matches the ref of that
// name and all refs below it, and the last pattern that matches decides. A leading
// "!" makes it show the refs. A leading "^" matters only with git's ref namespaces,
// so it is ignored.
func (r *Repo) hiddenByConfig(name string) bool {
	for _, pattern := range slices.Backward(r.hideRefs) {
		pattern, negated := strings.CutPrefix(pattern, "!")
		rest, ok := strings.CutPrefix(name, strings.TrimPrefix(pattern, "^"))
		if ok && (rest == "" || rest[0] == '/') {
			return !negated
		}
	}
	return false
}

// visibleWithTarget is like Visible, but also hides a symbolic ref if the
// application's filter hides its target.
func (r *Repo) visibleWithTarget(ref refs.Ref) bool {
	if !r.Visible(ref.Name) {
		return false
	}
	return ref.Target == "" || r.filter == nil || r.filter(ref.Target)
}

// Lookup returns a ref, and whether it exists and is visible. A symbolic ref whose
// target is unborn has a zero ID. A broken ref is passed over with a warning, as in
// [Repo.List].
func (r *Repo) Lookup(ctx context.Context, name string) (ref refs.Ref, ok bool, err error) {
	if name != "HEAD" && !strings.HasPrefix(name, "refs/") {
		return ref, false, nil
	}
	ref, err = r.Ref(ctx, name)
	if errors.Is(err, refs.ErrNotFound) {
		return ref, false, nil
	}
	if err == nil && r.isMissing(ctx, ref.ID) {
		err = &object.NotFoundError{ID: ref.ID}
	}
	if errors.Is(err, object.ErrCorrupt) || errors.Is(err, object.ErrNotFound) || errors.Is(err, fs.ErrPermission) {
		r.Logger().WarnContext(ctx, "ignoring a broken ref", "ref", name, "error", err)
		return refs.Ref{}, false, nil
	}
	if err != nil {
		return ref, false, err
	}
	return ref, r.visibleWithTarget(ref), nil
}

// isMissing reports whether the object that a ref names is certainly absent. A
// failure to find out does not count as absent.
func (r *Repo) isMissing(ctx context.Context, id object.ID) bool {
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
			hidden := ref.Name != "" && !r.visibleWithTarget(ref)
			if !hidden && !yield(ref, err) {
				return
			}
		}
	}
}

// Tips returns the values of HEAD and of the other visible refs. With hiddenToo, it
// also returns those of the hidden refs below "refs/".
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

// Peeled follows a ref that names an annotated tag, and returns the object at the end.
// For any other ref it returns zero. It also does so if the tag's target is missing,
// so that the tag is still listed, as in git.
func (r *Repo) Peeled(ctx context.Context, ref refs.Ref) (object.ID, error) {
	id, err := r.PeelRef(ctx, ref)
	switch {
	case errors.Is(err, object.ErrNotFound):
		return object.ID{}, nil
	case err != nil:
		return id, fmt.Errorf("%s: %w", ref.Name, err)
	case id == ref.ID:
		return object.ID{}, nil
	}
	return id, nil
}
