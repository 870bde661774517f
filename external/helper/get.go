package helper

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/gitkeel/gitkeel/internal/odbio"
	"github.com/gitkeel/gitkeel/loose"
	"github.com/gitkeel/gitkeel/object"
)

// getVerbs returns the ways to get an object, the best first.
func getVerbs() []string { return []string{verbGetRaw, verbGetGit, verbGetDirect, verbGet} }

// Get implements external.Backend. It returns once the helper has sent all of
// the object.
//
// A script cannot tell a miss from a failure by its exit status. An object
// counts as missing if the script's "have" does not list it or, without "have",
// if the script fails in silence. From a read-object helper, "error" is a miss.
func (h *Helper) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	r, err := h.get(ctx, id)
	switch {
	case errors.Is(err, statusNotFound):
		return nil, &object.NotFoundError{ID: id}
	case err != nil:
		return nil, fmt.Errorf("get %s: %w", id, err)
	}
	return r, nil
}

func (h *Helper) get(ctx context.Context, id object.ID) (*object.Reader, error) {
	caps, err := h.capabilities(ctx, false)
	if err != nil {
		return nil, err
	}
	verbs := slices.DeleteFunc(getVerbs(), func(verb string) bool { return !slices.Contains(caps, verb) })
	if len(verbs) == 0 { // It does all its work in "init".
		return h.local(ctx, id)
	}
	var r *object.Reader
	for _, verb := range verbs {
		if r, err = h.getBy(ctx, verb, id); !errors.Is(err, statusAbort) {
			break
		}
	}
	if err != nil && h.cfg.Script && h.scriptLacks(ctx, id, err) {
		return nil, statusNotFound
	}
	return r, err
}

func (h *Helper) getBy(ctx context.Context, verb string, id object.ID) (*object.Reader, error) {
	if verb == verbGetRaw || verb == verbGetGit {
		return h.download(ctx, verb, id)
	}
	if h.cfg.Local == nil {
		return nil, fmt.Errorf("%s needs a repository to deliver to: %w", verb, errors.ErrUnsupported)
	}
	if err := h.call(ctx, request{verb: verb, info: object.Info{ID: id}}); err != nil {
		return nil, err
	}
	return h.local(ctx, id)
}

// local looks where the helper says it has put an object. Many say so whether
// or not they had it.
func (h *Helper) local(ctx context.Context, id object.ID) (*object.Reader, error) {
	if h.cfg.Local == nil {
		return nil, statusNotFound
	}
	r, err := h.cfg.Local(ctx, id)
	if errors.Is(err, object.ErrNotFound) {
		return nil, statusNotFound
	}
	return r, err
}

// errEmpty means that a reply had no content, as a script's for a missing object may.
var errEmpty = fmt.Errorf("%w: the helper sent nothing", object.ErrCorrupt)

// scriptLacks reports whether a script's failure to get an object is a miss.
func (h *Helper) scriptLacks(ctx context.Context, id object.ID, failure error) bool {
	exit, exited := errors.AsType[*exitError](failure)
	if exited {
		// From 126 on, the shell could not run the script or a signal ended it.
		if code := exit.state.ExitCode(); code < 0 || code >= 126 {
			return false
		}
	}
	if !exited && !errors.Is(failure, object.ErrCorrupt) {
		return false
	}
	found, err := h.Stat(ctx, []object.ID{id})
	if errors.Is(err, errors.ErrUnsupported) {
		return exited && exit.silent || errors.Is(failure, errEmpty)
	}
	return err == nil && len(found) == 0
}

// download gets an object by a verb that sends it to us.
func (h *Helper) download(ctx context.Context, verb string, id object.ID) (*object.Reader, error) {
	var listed *object.Info
	if h.cfg.Script && verb == verbGetRaw {
		if found, _ := h.Stat(ctx, []object.ID{id}); len(found) > 0 {
			listed = &found[0]
		}
	}
	info := object.Info{ID: id}
	s := &spool{dir: h.cfg.GitDir}
	err := h.call(ctx, request{verb: verb, info: info, receive: func(r io.Reader, announced *object.Info) (err error) {
		_ = s.Close()
		if announced == nil {
			announced = listed
		}
		switch {
		case verb == verbGetGit:
			info, err = inflate(ctx, s, id, r)
		case announced != nil:
			info, err = *announced, s.fill(odbio.Exact(ctx, *announced, r), announced.Size)
		default:
			info, err = identify(s, id, r, h.cfg.MaxUnsized)
		}
		return err
	}})
	if err != nil {
		_ = s.Close()
		return nil, err
	}
	return s.open(info), nil
}

// inflate spools the content of a loose object.
func inflate(ctx context.Context, s *spool, id object.ID, r io.Reader) (object.Info, error) {
	// A deflated stream can go on for ever and yield nothing.
	const slack = 1 << 20
	limited := &io.LimitedReader{R: r, N: slack}
	t, size, content, err := loose.Decode(limited)
	if err != nil && limited.N == slack {
		return object.Info{}, errEmpty
	}
	if err != nil {
		return object.Info{}, err
	}
	defer content.Close()
	limited.N += 2 * min(size, math.MaxInt64/4)
	info := object.Info{ID: id, Type: t, Size: size}
	return info, s.fill(odbio.Exact(ctx, info, content), size)
}

// identify spools bare content and finds the type that gives it its id.
func identify(s *spool, id object.ID, r io.Reader, limit int64) (object.Info, error) {
	if err := s.fill(io.LimitReader(r, min(limit, math.MaxInt64-1)+1), 32<<10); err != nil {
		return object.Info{}, err
	}
	if s.size > limit {
		return object.Info{}, fmt.Errorf("the helper sent more than %d bytes, the limit for an object of unannounced size", limit)
	}
	for _, t := range []object.Type{object.TypeBlob, object.TypeTree, object.TypeCommit, object.TypeTag} {
		info := object.Info{ID: id, Type: t, Size: s.size}
		if _, err := io.Copy(io.Discard, object.Verify(info, s.reader())); !errors.Is(err, object.ErrCorrupt) {
			return info, err
		}
	}
	if s.size == 0 {
		return object.Info{}, errEmpty
	}
	start, _ := io.ReadAll(io.LimitReader(s.reader(), 40))
	return object.Info{}, odbio.Corruptf("the helper sent %d bytes that are not the object, starting %q", s.size, start)
}
