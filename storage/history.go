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

// asking runs one question about the history.
func (r *Repository) asking(ctx context.Context, question func(*history.History) error) error {
	shallow, err := r.Shallow(ctx)
	if err != nil {
		return err
	}
	v, err := r.local.Rescan(ctx)
	if err != nil {
		return err
	}
	defer v.Release()
	h := &history.History{Format: r.format, Shallow: idSet(shallow), Load: r.loader(v)}
	if len(shallow) == 0 {
		h.Graph = v.CommitGraph(ctx)
	}
	return question(h)
}

// loader returns r.load for ids that commits and trees name, which a
// connectivity check has shown to have their type.
func (r *Repository) loader(v *local.View) func(context.Context, object.ID, object.Type) ([]byte, error) {
	return func(ctx context.Context, id object.ID, want object.Type) ([]byte, error) {
		if t, data, err := v.Bytes(ctx, id); err == nil && t == want {
			return data, nil
		}
		return r.load(ctx, id, want)
	}
}

// peelAll peels objects to a type. It leaves zero ids as they are.
func (r *Repository) peelAll(ctx context.Context, t object.Type, ids ...object.ID) (_ []object.ID, err error) {
	ids = slices.Clone(ids)
	for i := 0; i < len(ids) && err == nil; i++ {
		if !ids[i].IsZero() {
			ids[i], err = r.resolver().PeelTo(ctx, ids[i], t)
		}
	}
	return ids, err
}

// LogOptions choose the commits of [Repository.Log].
type LogOptions struct {
	// From are where the log starts, and Not are left out with all that they
	// reach: "a..b" is From b, Not a. Tags are peeled. From defaults to HEAD.
	// A zero id in Not, such as the old value of a new ref, leaves out nothing.
	From, Not []object.ID

	// Paths keeps only the commits that explain these files or directories.
	// They are literal, from the top. Together with Not, a merge's side branch
	// may be listed that git skips, depending on the order of its walk.
	Paths []string

	FirstParent bool

	// Skip and Limit make a page. A Limit of 0 is none.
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
		err := r.asking(ctx, func(h *history.History) error {
			within, err := r.logRange(ctx, o)
			if err != nil {
				return err
			}
			seen := 0
			for id, err := range h.Log(ctx, within) {
				if seen++; err != nil {
					return err
				} else if seen <= o.Skip {
					continue
				}
				c, err := r.ReadCommit(ctx, id)
				if err != nil || !yield(LogEntry{id, c}, nil) || seen-o.Skip == o.Limit {
					return err
				}
			}
			return nil
		})
		if err != nil {
			yield(LogEntry{}, err)
		}
	}
}

func (r *Repository) logRange(ctx context.Context, o *LogOptions) (within history.Range, err error) {
	from := o.From
	if len(from) == 0 {
		head, err := r.Resolve(ctx, "HEAD")
		if from = []object.ID{head}; err != nil {
			return within, err
		}
	}
	for _, path := range o.Paths {
		within.Paths = append(within.Paths, history.CleanPath(path))
	}
	within.FirstParent = o.FirstParent
	if within.Include, err = r.peelAll(ctx, object.TypeCommit, from...); err == nil {
		within.Exclude, err = r.peelAll(ctx, object.TypeCommit, slices.DeleteFunc(slices.Clone(o.Not), object.ID.IsZero)...)
	}
	return within, err
}

// MergeBases returns the best common ancestors of two commits, newest first:
// none for unrelated histories, and several after criss-cross merges.
func (r *Repository) MergeBases(ctx context.Context, a, b object.ID) (bases []object.ID, err error) {
	err = r.asking(ctx, func(h *history.History) error {
		pair, err := r.peelAll(ctx, object.TypeCommit, a, b)
		if err == nil {
			bases, err = h.CommonAncestors(ctx, pair[0], pair[1])
		}
		return err
	})
	if len(bases) < 2 {
		return bases, err
	}
	var best []object.ID
	for i, base := range bases {
		apart, err := r.Unreachable(ctx, bases[i:i+1], slices.Concat(bases[:i], bases[i+1:]))
		if err != nil {
			return nil, err
		} else if len(apart) > 0 {
			best = append(best, base)
		}
	}
	return best, nil
}

// AheadBehind counts the commits that a has and b lacks, and the reverse.
func (r *Repository) AheadBehind(ctx context.Context, a, b object.ID) (ahead, behind int, err error) {
	err = r.asking(ctx, func(h *history.History) error {
		pair, err := r.peelAll(ctx, object.TypeCommit, a, b)
		if err == nil {
			ahead, behind, err = h.AheadBehind(ctx, pair[0], pair[1])
		}
		return err
	})
	return ahead, behind, err
}

// LastCommits returns by name, for each entry of a directory of a commit, the
// commit that last changed it: the first of its [Repository.Log]. The top is
// "" or ".". If there is no such directory the error matches [io/fs.ErrNotExist].
func (r *Repository) LastCommits(ctx context.Context, commit object.ID, dir string) (last map[string]object.ID, err error) {
	err = r.asking(ctx, func(h *history.History) (err error) {
		if commit, err = r.resolver().PeelTo(ctx, commit, object.TypeCommit); err == nil {
			last, err = h.LastCommits(ctx, commit, history.CleanPath(dir))
		}
		return err
	})
	return last, err
}

// DiffOptions adjust [Repository.Diff].
type DiffOptions struct {
	// NoRenames reports a moved file as one deleted and one added.
	NoRenames bool

	// MaxChanges fails the call if more files and directories differ, or if
	// their paths have more than 256 times as many bytes. The default is a million.
	MaxChanges int
}

// FileDiff is a file that differs. An added one has a zero From, a deleted one
// a zero To, and a renamed one two paths.
type FileDiff struct {
	From, To File
}

// File is a file of a tree.
type File struct {
	Path string
	Mode object.Mode
	ID   object.ID
}

// Diff returns the files that differ between two commits or trees, in git's
// order. A zero id is an empty tree. A rename is seen if the content is the
// same, so no blob is read.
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
	changes, err := h.Diff(ctx, trees[0], trees[1], cmp.Or(unlimitedIfNegative(int64(o.MaxChanges)), 1_000_000), depth)
	if err != nil {
		return nil, err
	} else if !o.NoRenames {
		changes = history.JoinRenames(changes)
	}
	diffs := make([]FileDiff, len(changes))
	for i, c := range changes {
		diffs[i] = FileDiff{File(c.From), File(c.To)}
	}
	return diffs, nil
}
