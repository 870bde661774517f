package storage

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/walk/history"
)

const defaultMaxChanges = 1_000_000

// withHistory calls query with the history as it is now. The History is valid only
// during the call.
func (r *Repository) withHistory(ctx context.Context, query func(*history.History) error) error {
	shallow, err := r.Shallow(ctx)
	if err != nil {
		return err
	}
	v, err := r.local.Rescan(ctx)
	if err != nil {
		return err
	}
	defer v.Release()
	h := &history.History{Format: r.format, Shallow: idSet(shallow), Load: r.viewLoader(v)}
	if len(shallow) == 0 { // A commit-graph may list parents beyond a shallow boundary.
		h.Graph = v.CommitGraph(ctx)
	}
	return query(h)
}

// viewLoader returns a faster r.load, which reads from v without asking for the
// type first. That is safe only for ids that commits and trees name, because a
// connectivity check has shown that those have the type they are named with.
func (r *Repository) viewLoader(v *local.View) func(context.Context, object.ID, object.Type) ([]byte, error) {
	return func(ctx context.Context, id object.ID, want object.Type) ([]byte, error) {
		if t, data, err := v.Bytes(ctx, id); err == nil && t == want {
			return data, nil
		}
		return r.load(ctx, id, want)
	}
}

// peelAll peels objects to a type. It leaves zero ids as they are.
func (r *Repository) peelAll(ctx context.Context, t object.Type, ids ...object.ID) ([]object.ID, error) {
	peeled := slices.Clone(ids)
	for i, id := range ids {
		if id.IsZero() {
			continue
		}
		var err error
		peeled[i], err = r.resolver().PeelTo(ctx, id, t)
		if err != nil {
			return nil, err
		}
	}
	return peeled, nil
}

// LogOptions choose the commits of [Repository.Log].
type LogOptions struct {
	// The log starts at the commits in From, which defaults to HEAD. It leaves out
	// the commits in Not and their ancestors, so "a..b" is From b, Not a. Tags are
	// peeled. A zero id in Not, such as the old value of a new ref, leaves out nothing.
	From, Not []object.ID

	// Paths keeps only the commits that explain how these files or directories came
	// to be, as "git log -- PATH" does. They are literal paths from the top, not
	// patterns. If Not is set too, the log may list a merge's side branch that git
	// skips, because git's answer depends on the order of its walk.
	Paths []string

	// FirstParent follows only the first parent of a merge.
	FirstParent bool

	// Skip passes over the first commits, and Limit is the most to yield after them.
	// A Limit of 0 means no limit.
	Skip, Limit int
}

// LogEntry is a commit and its id.
type LogEntry struct {
	ID object.ID
	*object.Commit
}

// Log yields commits in the order of "git log", as it finds them.
func (r *Repository) Log(ctx context.Context, opts *LogOptions) iter.Seq2[LogEntry, error] {
	o := cmp.Or(opts, &LogOptions{})
	return func(yield func(LogEntry, error) bool) {
		err := r.withHistory(ctx, func(h *history.History) error {
			within, err := r.logRange(ctx, o)
			if err != nil {
				return err
			}
			seen := 0
			for id, err := range h.Log(ctx, within) {
				if err != nil {
					return err
				}
				seen++
				if seen <= o.Skip {
					continue
				}
				c, err := r.ReadCommit(ctx, id)
				if err != nil {
					return err
				}
				if !yield(LogEntry{id, c}, nil) || seen-o.Skip == o.Limit {
					return nil
				}
			}
			return nil
		})
		if err != nil {
			yield(LogEntry{}, err)
		}
	}
}

// logRange turns the options into the commits and paths that a walk starts from.
func (r *Repository) logRange(ctx context.Context, o *LogOptions) (history.Range, error) {
	from := o.From
	if len(from) == 0 {
		head, err := r.Resolve(ctx, "HEAD")
		if err != nil {
			return history.Range{}, err
		}
		from = []object.ID{head}
	}
	include, err := r.peelAll(ctx, object.TypeCommit, from...)
	if err != nil {
		return history.Range{}, err
	}
	not := slices.DeleteFunc(slices.Clone(o.Not), object.ID.IsZero)
	exclude, err := r.peelAll(ctx, object.TypeCommit, not...)
	if err != nil {
		return history.Range{}, err
	}
	within := history.Range{Include: include, Exclude: exclude, FirstParent: o.FirstParent}
	for _, path := range o.Paths {
		within.Paths = append(within.Paths, history.CleanPath(path))
	}
	return within, nil
}

// MergeBases returns the best common ancestors of two commits, newest first:
// none for unrelated histories, and several after criss-cross merges.
func (r *Repository) MergeBases(ctx context.Context, a, b object.ID) (bases []object.ID, err error) {
	err = r.withHistory(ctx, func(h *history.History) error {
		pair, err := r.peelAll(ctx, object.TypeCommit, a, b)
		if err != nil {
			return err
		}
		bases, err = h.CommonAncestors(ctx, pair[0], pair[1])
		return err
	})
	if len(bases) < 2 {
		return bases, err
	}
	// A common ancestor is among the best only if none of the others reaches it.
	var best []object.ID
	for i, base := range bases {
		others := slices.Concat(bases[:i], bases[i+1:])
		unreached, err := r.Unreachable(ctx, []object.ID{base}, others)
		if err != nil {
			return nil, err
		}
		if len(unreached) > 0 {
			best = append(best, base)
		}
	}
	return best, nil
}

// AheadBehind counts the commits that a has and b lacks, and the reverse.
func (r *Repository) AheadBehind(ctx context.Context, a, b object.ID) (ahead, behind int, err error) {
	err = r.withHistory(ctx, func(h *history.History) error {
		pair, err := r.peelAll(ctx, object.TypeCommit, a, b)
		if err != nil {
			return err
		}
		ahead, behind, err = h.AheadBehind(ctx, pair[0], pair[1])
		return err
	})
	return ahead, behind, err
}

// LastCommits maps the name of each entry in a directory of a commit to the commit
// that last changed that entry. This is the first commit that [Repository.Log]
// yields for the entry's path. The top directory is "" or ".". If there is no such
// directory, the error matches [io/fs.ErrNotExist].
func (r *Repository) LastCommits(ctx context.Context, commit object.ID, dir string) (last map[string]object.ID, err error) {
	err = r.withHistory(ctx, func(h *history.History) error {
		peeled, err := r.resolver().PeelTo(ctx, commit, object.TypeCommit)
		if err != nil {
			return err
		}
		last, err = h.LastCommits(ctx, peeled, history.CleanPath(dir))
		return err
	})
	return last, err
}

// DiffOptions adjust [Repository.Diff].
type DiffOptions struct {
	// NoRenames reports a moved file as one deleted and one added.
	NoRenames bool

	// MaxChanges is how many files and directories may differ. Their paths together
	// may have 256 times that many bytes. Past either limit the call fails. The
	// default is a million.
	MaxChanges int
}

// FileDiff is a file that differs. An added one has a zero From, a deleted one
// a zero To, and a renamed one two paths.
type FileDiff struct {
	From, To File
}

// File is a file of a tree.
type File struct {
	Path string // From the top of the tree, with slashes.
	Mode object.Mode
	ID   object.ID
}

// Diff returns the files that differ between two commits or trees, in git's
// order. A zero id is an empty tree. Diff reads no blob, so it sees a rename only
// if the content is the same.
func (r *Repository) Diff(ctx context.Context, from, to object.ID, opts *DiffOptions) ([]FileDiff, error) {
	o := cmp.Or(opts, &DiffOptions{})
	trees, err := r.peelAll(ctx, object.TypeTree, from, to)
	if err != nil {
		return nil, err
	}
	depth, err := r.maxTreeDepth(ctx)
	if err != nil {
		return nil, err
	}
	h := history.History{Format: r.format, Load: r.load}
	maxChanges := cmp.Or(unlimitedIfNegative(int64(o.MaxChanges)), defaultMaxChanges)
	changes, err := h.Diff(ctx, trees[0], trees[1], maxChanges, depth)
	if err != nil {
		return nil, err
	}
	if !o.NoRenames {
		changes = history.JoinRenames(changes)
	}
	diffs := make([]FileDiff, len(changes))
	for i, c := range changes {
		diffs[i] = FileDiff{File(c.From), File(c.To)}
	}
	return diffs, nil
}
