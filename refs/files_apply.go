package refs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"github.com/gitkeel/gitkeel/internal/lockfile"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs/internal/layout"
)

// A loose file costs a sync, and packed-refs costs its size. A transaction packs
// the refs it writes if they are more than looseLimit, plus one for every
// bytesPerSync of packed-refs.
const (
	looseLimit   = 8
	bytesPerSync = 256 << 10
)

// filesTx is a transaction in progress.
type filesTx struct {
	*refLocks
	updates []Update
	isLoose map[string]bool // The names that have a loose file now.

	spelling *spelling // To be asked only once all locks are held.

	write []Ref // To get a loose file.
	pack  []Ref // To be set in packed-refs, or deleted, and lose their loose file.
	bulk  bool  // Whether pack has more than deletions.
}

// Apply implements [Store]. As in git, it refuses even to verify or delete a name
// below a loose ref.
func (s *Files) Apply(ctx context.Context, tx Transaction) (err error) {
	if tx.Updates, err = Validate(tx.Updates); err != nil {
		return err
	}
	for _, u := range tx.Updates {
		if err := layout.CheckFormat(s.format, u.Name, u.New, u.Peeled); err != nil {
			return err
		}
	}
	t := &filesTx{refLocks: s.newLocks(), updates: tx.Updates, isLoose: map[string]bool{}, spelling: s.newSpelling()}
	if err := t.run(ctx, tx); err != nil {
		return err
	}
	// Syncing last holds the locks for less time, makes their removal durable
	// too, and spends nothing on directories that only held a lock. A writer who
	// builds on these values meanwhile syncs the same directories.
	return t.dirs.sync(s.fsys)
}

func (t *filesTx) run(ctx context.Context, tx Transaction) error {
	defer t.release()
	if err := t.lock(ctx); err != nil {
		return err
	}
	current, err := Compare(ctx, t, t.updates)
	if err != nil {
		return err
	}
	if err := t.plan(); err != nil {
		return err
	}
	if i := slices.IndexFunc(t.pack, func(r Ref) bool { return !layout.PerWorkTree(r.Name) }); i >= 0 {
		// Held until the loose files are gone, or git could pack them again.
		if err := t.set.Add(ctx, t.packedPath, t.wait); err != nil {
			return refusal(t.pack[i].Name, err)
		}
	}
	entries, err := t.reflog.Entries(ctx, t, tx, current, t.hasLog)
	if err != nil {
		return err
	}
	if tx.Prepared != nil {
		if err := tx.Prepared(ctx); err != nil {
			return err
		}
	}
	return t.commit(entries)
}

func (t *filesTx) lock(ctx context.Context) error {
	logsHead, err := t.logsHead(ctx)
	if err != nil {
		return err
	}
	if logsHead {
		if err := t.add(ctx, "HEAD"); err != nil {
			return err
		}
		delete(t.dirs, t.gitDir) // HEAD itself does not change.
	}
	for _, u := range t.updates {
		if err := t.add(ctx, u.Name); err != nil {
			return err
		}
		if _, stores := u.Ref(); stores {
			if err := t.clearPath(ctx, u.Name); err != nil {
				return err
			}
		}
	}
	return nil
}

// logsHead reports whether HEAD's reflog will grow though HEAD has no update.
func (t *filesTx) logsHead(ctx context.Context) (bool, error) {
	if _, ok := findUpdate(t.updates, "HEAD"); ok {
		return false, nil
	}
	i, err := t.reflog.headUpdate(ctx, t.Files, t.updates, t.hasLog)
	return i >= 0, err
}

// Get is the store's, except that it notes loose files. A forced update may replace
// a broken one. Any other update that meets one is refused, so that a caller can
// go on with the rest.
func (t *filesTx) Get(ctx context.Context, name string) (Ref, error) {
	ref, loose, err := t.get(ctx, name, t.spelling)
	if loose {
		t.isLoose[name] = true
	}
	if !loose || !errors.Is(err, object.ErrCorrupt) {
		return ref, err
	}
	i, updated := findUpdate(t.updates, name)
	if !updated {
		return Ref{}, err
	}
	if t.updates[i].Force {
		return Ref{}, notFound(name)
	}
	return Ref{}, &UpdateError{Name: name, Err: fmt.Errorf("%w: %w", ErrConflict, err)}
}

// plan divides the updates between write and pack.
func (t *filesTx) plan() error {
	packable := func(r Ref) bool { return !r.ID.IsZero() && !layout.PerWorkTree(r.Name) }
	count := 0
	for _, u := range t.updates {
		ref, stores := u.Ref()
		if !stores {
			continue
		}
		shares, err := t.sharesPath(u.Name)
		if err != nil {
			return err
		}
		if shares && !packable(ref) {
			return refuse(u.Name, ErrNameConflict, "another name differs from it only in letter case, which this file system ignores")
		}
		t.bulk = t.bulk || shares
		if packable(ref) {
			count++
		}
	}
	if count > looseLimit && !t.bulk {
		v, err := t.packed.Current()
		if err != nil {
			return err
		}
		t.bulk = count > looseLimit+len(v.Value.data)/bytesPerSync
		v.Release()
	}
	for _, u := range t.updates {
		ref, stores := u.Ref()
		switch {
		case stores && (!t.bulk || !packable(ref)):
			t.write = append(t.write, ref)
		case !u.Verify:
			t.pack = append(t.pack, ref)
		}
	}
	return nil
}

// commit does all that needs disk space before the first ref moves.
func (t *filesTx) commit(entries []LogEntry) error {
	staged := t.write[:0]
	defer func() {
		for _, ref := range staged {
			lockfile.Unstage(t.fsys, t.path(ref.Name))
		}
	}()
	for i, ref := range t.write {
		if err := lockfile.Stage(t.fsys, t.path(ref.Name), lockfile.Bytes(formatLoose(ref))); err != nil {
			return err
		}
		staged = t.write[:i+1]
	}
	if err := t.appendLogs(entries); err != nil {
		return err
	}
	if err := t.commitPacked(); err != nil {
		return err
	}
	for ; len(staged) > 0; staged = staged[1:] {
		if err := lockfile.Install(t.fsys, t.path(staged[0].Name)); err != nil {
			return err
		}
	}
	for _, ref := range t.pack {
		if t.isLoose[ref.Name] {
			if err := t.fsys.Remove(t.path(ref.Name)); err != nil {
				return err
			}
		}
		if !ref.exists() {
			if err := t.deleteLog(ref.Name); err != nil {
				return err
			}
		}
	}
	return nil
}

// commitPacked makes packed-refs durably right, so that removing a loose file
// never uncovers an older value.
func (t *filesTx) commitPacked() error {
	changes := slices.DeleteFunc(slices.Clone(t.pack), func(r Ref) bool { return layout.PerWorkTree(r.Name) })
	if len(changes) == 0 {
		return nil
	}
	v, err := t.packed.Current()
	if err != nil {
		return err
	}
	defer v.Release()
	p := v.Value
	for _, c := range changes {
		start, end, err := p.search(0, c.Name)
		if err != nil {
			return err
		}
		if c.exists() || start < end {
			return lockfile.Replace(t.fsys, p.path, func(w io.Writer) error { return p.write(w, changes, p.peeling) })
		}
	}
	// packed-refs lacks these refs already, but its last writer may have failed to sync it.
	return t.fsys.SyncDir(filepath.Dir(p.path))
}
