// Package revision reads git's names for objects; see gitrevisions(7).
//
// A revision such as "v1.0~2^{tree}:docs/a.md" has three parts, which are resolved
// from left to right:
//
//	v1.0         a name: a full id, a ref, a short id, or what "git describe" prints
//	~2 ^{tree}   any number of steps, each to an ancestor or to an object of a type
//	:docs/a.md   optionally, a path in the tree that the steps lead to
package revision

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

var (
	// ErrUnknown means that a revision names nothing.
	ErrUnknown = errors.New("unknown revision")

	// ErrAmbiguous means that a short id fits more than one object.
	ErrAmbiguous = errors.New("ambiguous revision")
)

// Repository is what a revision is resolved in.
type Repository interface {
	Format() object.Format
	Ref(ctx context.Context, name string) (refs.Ref, error)
	Shallow(ctx context.Context) ([]object.ID, error)
	Stat(ctx context.Context, id object.ID) (object.Info, error)
	ReadCommit(ctx context.Context, id object.ID) (*object.Commit, error)
	ReadTree(ctx context.Context, id object.ID) (*object.Tree, error)
	ReadTag(ctx context.Context, id object.ID) (*object.Tag, error)
}

// Resolver resolves revisions.
type Resolver struct {
	Repository

	// IDs returns the ids of all objects that start with some hexadecimal digits.
	IDs func(ctx context.Context, hexPrefix string) ([]object.ID, error)
}

func unknown(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrUnknown, fmt.Sprintf(format, args...))
}

// Resolve returns the object that rev names.
func (r Resolver) Resolve(ctx context.Context, rev string) (object.ID, error) {
	id, err := r.resolve(ctx, rev)
	if err != nil {
		return object.ID{}, fmt.Errorf("%q: %w", rev, err)
	}
	return id, nil
}

func (r Resolver) resolve(ctx context.Context, rev string) (object.ID, error) {
	rev, path, hasPath := strings.Cut(rev, ":")
	name, steps := rev, ""
	if i := strings.IndexAny(rev, "^~"); i >= 0 {
		name, steps = rev[:i], rev[i:]
	}
	id, err := r.resolveName(ctx, name, impliedType(steps, hasPath))
	if err != nil {
		return id, err
	}
	for steps != "" {
		id, steps, err = r.step(ctx, id, steps)
		if err != nil {
			return id, err
		}
	}
	if hasPath {
		return r.resolvePath(ctx, id, path)
	}
	return id, nil
}

// impliedType returns the type that a name must peel to, going by what follows it,
// or 0 for any. That tells which object is meant if a short id fits several.
func impliedType(steps string, hasPath bool) object.Type {
	switch {
	case steps == "" && hasPath, strings.HasPrefix(steps, "^{tree}"):
		return object.TypeTree
	case strings.HasPrefix(steps, "^{commit}"):
		return object.TypeCommit
	case steps == "", strings.HasPrefix(steps, "^{"):
		return 0
	}
	return object.TypeCommit // The first step goes to an ancestor.
}

// Expand returns the first ref that a short name can mean.
func (r Resolver) Expand(ctx context.Context, name string) (refs.Ref, error) {
	if name == "@" {
		name = "HEAD"
	}
	for _, full := range [...]string{name, "refs/" + name, "refs/tags/" + name, "refs/heads/" + name, "refs/remotes/" + name, "refs/remotes/" + name + "/HEAD"} {
		ref, err := r.Ref(ctx, full)
		if errors.Is(err, refs.ErrNotFound) {
			continue
		}
		if err != nil || !ref.ID.IsZero() {
			return ref, err
		}
	}
	return refs.Ref{}, ErrUnknown
}

// resolveName tries a full id, then a ref, then a short id. want matters only for
// a short id that fits several objects.
func (r Resolver) resolveName(ctx context.Context, name string, want object.Type) (object.ID, error) {
	if id, err := r.Format().ParseID(name); err == nil {
		return id, nil
	}
	if name == "" {
		return object.ID{}, unknown("it does not start with a ref or an id")
	}
	if strings.Contains(name, "@{") {
		return object.ID{}, unknown("the @{...} forms are not supported")
	}
	if ref, err := r.Expand(ctx, name); !errors.Is(err, ErrUnknown) {
		return ref.ID, err
	}
	// "git describe" prints TAG-COUNT-gID, where ID is a commit's short id.
	if i := strings.LastIndex(name, "-g"); i > 0 {
		name, want = name[i+2:], object.TypeCommit
	}
	return r.resolveShortID(ctx, strings.ToLower(name), want)
}

// resolveShortID finds the one object whose id starts with prefix. Among several,
// it takes the only one that peels to the wanted type.
func (r Resolver) resolveShortID(ctx context.Context, prefix string, want object.Type) (object.ID, error) {
	if len(prefix) < 4 || len(prefix) > 2*r.Format().Size() || strings.Trim(prefix, "0123456789abcdef") != "" {
		return object.ID{}, ErrUnknown
	}
	ids, err := r.IDs(ctx, prefix)
	if err != nil {
		return object.ID{}, err
	}
	if len(ids) == 0 {
		return object.ID{}, ErrUnknown
	}
	fitting := ids
	if len(ids) > 1 && want != 0 {
		fitting = slices.DeleteFunc(slices.Clone(ids), func(id object.ID) bool {
			_, err := r.PeelTo(ctx, id, want)
			return errors.Is(err, ErrUnknown)
		})
	}
	if len(fitting) != 1 {
		return object.ID{}, fmt.Errorf("%w: it starts %d ids, such as %s and %s", ErrAmbiguous, len(ids), ids[0], ids[1])
	}
	return fitting[0], nil
}

// step applies the first of steps to id, and returns the result and the other steps.
func (r Resolver) step(ctx context.Context, id object.ID, steps string) (_ object.ID, rest string, err error) {
	if strings.HasPrefix(steps, "^{") {
		return r.stepToType(ctx, id, steps)
	}
	rest = strings.TrimLeft(steps[1:], "0123456789")
	digits := steps[1 : len(steps)-len(rest)]
	n := 1
	if digits != "" {
		n, err = strconv.Atoi(digits)
	}
	switch {
	case err == nil && steps[0] == '~': // The first parent, n times.
		id, err = r.ancestor(ctx, id, 1, n)
	case err == nil && steps[0] == '^': // The nth parent, once. "^0" is the commit itself.
		id, err = r.ancestor(ctx, id, n, min(n, 1))
	default:
		err = unknown("cannot read %q", steps)
	}
	return id, rest, err
}

// stepToType is step for "^{TYPE}", "^{}" and "^{object}".
func (r Resolver) stepToType(ctx context.Context, id object.ID, steps string) (_ object.ID, rest string, err error) {
	kind, rest, closed := strings.Cut(strings.TrimPrefix(steps, "^{"), "}")
	want, typeErr := object.ParseType(kind)
	switch {
	case closed && kind == "object": // The object only has to exist.
		_, err = r.Stat(ctx, id)
	case closed && (typeErr == nil || kind == ""):
		id, err = r.PeelTo(ctx, id, want)
	default:
		err = unknown("%q is not supported", steps)
	}
	return id, rest, err
}

// ancestor peels id to a commit, and goes from there to the nth parent, a number of times.
func (r Resolver) ancestor(ctx context.Context, id object.ID, nth, times int) (object.ID, error) {
	shallow, err := r.Shallow(ctx)
	if err != nil {
		return id, err
	}
	id, err = r.PeelTo(ctx, id, object.TypeCommit)
	if err != nil {
		return id, err
	}
	for range times {
		c, err := r.ReadCommit(ctx, id)
		if err != nil {
			return id, err
		}
		if nth > len(c.Parents) || slices.Contains(shallow, id) {
			return id, unknown("commit %s has no parent %d", id, nth)
		}
		id = c.Parents[nth-1]
	}
	return id, nil
}

// PeelTo follows tags, and then a commit's tree, to an object of the wanted
// type. Type 0 is any but a tag.
func (r Resolver) PeelTo(ctx context.Context, id object.ID, want object.Type) (object.ID, error) {
	for {
		info, err := r.Stat(ctx, id)
		switch {
		case err != nil || info.Type == want || want == 0 && info.Type != object.TypeTag:
			return id, err
		case info.Type == object.TypeTag:
			tag, err := r.ReadTag(ctx, id)
			if err != nil {
				return id, err
			}
			id = tag.Target
		case info.Type == object.TypeCommit && want == object.TypeTree:
			c, err := r.ReadCommit(ctx, id)
			if err != nil {
				return id, err
			}
			return c.Tree, nil
		default:
			return id, unknown("%s is a %s, not a %s", id, info.Type, want)
		}
	}
}

// resolvePath returns the object at a path in the tree that id peels to.
func (r Resolver) resolvePath(ctx context.Context, id object.ID, path string) (object.ID, error) {
	id, err := r.PeelTo(ctx, id, object.TypeTree)
	if err != nil {
		return id, err
	}
	rest := strings.TrimPrefix(path, "./")
	for rest != "" {
		name, below, isDir := strings.Cut(rest, "/")
		tree, err := r.ReadTree(ctx, id)
		if err != nil {
			return id, err
		}
		i := slices.IndexFunc(tree.Entries, func(e object.TreeEntry) bool { return e.Name == name })
		if i < 0 || isDir && tree.Entries[i].Mode != object.ModeDir {
			return id, unknown("the tree has no %q", path)
		}
		id, rest = tree.Entries[i].ID, below
	}
	return id, nil
}
