// Package revision reads git's names for objects; see gitrevisions(7).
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
	rev, path, inTree := strings.Cut(rev, ":")
	name, steps := rev, ""
	if i := strings.IndexAny(rev, "^~"); i >= 0 {
		name, steps = rev[:i], rev[i:]
	}
	// What follows a short id says which of its candidates is meant.
	var want object.Type
	if steps == "" && inTree || strings.HasPrefix(steps, "^{tree}") {
		want = object.TypeTree
	} else if steps != "" && (!strings.HasPrefix(steps, "^{") || strings.HasPrefix(steps, "^{commit}")) {
		want = object.TypeCommit
	}
	id, err := r.name(ctx, name, want)
	for err == nil && steps != "" {
		id, steps, err = r.step(ctx, id, steps)
	}
	if err == nil && inTree {
		return r.entry(ctx, id, path)
	}
	return id, err
}

// Expand returns the first ref that a short name can mean.
func (r Resolver) Expand(ctx context.Context, name string) (refs.Ref, error) {
	if name == "@" {
		name = "HEAD"
	}
	for _, full := range [...]string{name, "refs/" + name, "refs/tags/" + name, "refs/heads/" + name, "refs/remotes/" + name, "refs/remotes/" + name + "/HEAD"} {
		if ref, err := r.Ref(ctx, full); err == nil && !ref.ID.IsZero() || err != nil && !errors.Is(err, refs.ErrNotFound) {
			return ref, err
		}
	}
	return refs.Ref{}, ErrUnknown
}

func (r Resolver) name(ctx context.Context, name string, want object.Type) (object.ID, error) {
	if id, err := r.Format().ParseID(name); err == nil {
		return id, nil
	} else if name == "" {
		return object.ID{}, unknown("it does not start with a ref or an id")
	} else if strings.Contains(name, "@{") {
		return object.ID{}, unknown("the @{...} forms are not supported")
	}
	if ref, err := r.Expand(ctx, name); !errors.Is(err, ErrUnknown) {
		return ref.ID, err
	}
	if i := strings.LastIndex(name, "-g"); i > 0 { // As "git describe" prints.
		name, want = name[i+2:], object.TypeCommit
	}
	return r.short(ctx, strings.ToLower(name), want)
}

func (r Resolver) short(ctx context.Context, prefix string, want object.Type) (object.ID, error) {
	if len(prefix) < 4 || len(prefix) > 2*r.Format().Size() || strings.Trim(prefix, "0123456789abcdef") != "" {
		return object.ID{}, ErrUnknown
	}
	ids, err := r.IDs(ctx, prefix)
	if err != nil {
		return object.ID{}, err
	} else if len(ids) == 0 {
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

// step applies the first of steps to id and returns the others.
func (r Resolver) step(ctx context.Context, id object.ID, steps string) (object.ID, string, error) {
	if inner, ok := strings.CutPrefix(steps, "^{"); ok {
		kind, rest, closed := strings.Cut(inner, "}")
		want, err := object.ParseType(kind)
		switch {
		case closed && kind == "object":
			_, err = r.Stat(ctx, id)
		case closed && (err == nil || kind == ""):
			id, err = r.PeelTo(ctx, id, want)
		default:
			err = unknown("%q is not supported", steps)
		}
		return id, rest, err
	}
	rest := strings.TrimLeft(steps[1:], "0123456789")
	n, err := 1, error(nil)
	if digits := steps[1 : len(steps)-len(rest)]; digits != "" {
		n, err = strconv.Atoi(digits)
	}
	switch {
	case err == nil && steps[0] == '~':
		id, err = r.ancestor(ctx, id, 1, n)
	case err == nil && steps[0] == '^':
		id, err = r.ancestor(ctx, id, n, min(n, 1))
	default:
		err = unknown("cannot read %q", steps)
	}
	return id, rest, err
}

// ancestor goes to the nth parent, so many times.
func (r Resolver) ancestor(ctx context.Context, id object.ID, nth, times int) (object.ID, error) {
	shallow, err := r.Shallow(ctx)
	if err != nil {
		return id, err
	}
	id, err = r.PeelTo(ctx, id, object.TypeCommit)
	for ; err == nil && times > 0; times-- {
		c, err := r.ReadCommit(ctx, id)
		if err != nil {
			return id, err
		} else if nth > len(c.Parents) || slices.Contains(shallow, id) {
			return id, unknown("commit %s has no parent %d", id, nth)
		}
		id = c.Parents[nth-1]
	}
	return id, err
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

func (r Resolver) entry(ctx context.Context, id object.ID, path string) (object.ID, error) {
	id, err := r.PeelTo(ctx, id, object.TypeTree)
	for rest := strings.TrimPrefix(path, "./"); err == nil && rest != ""; {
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
	return id, err
}
