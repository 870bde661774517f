package fsck

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/gitkeel/gitkeel/internal/dotgit"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/gitmodules"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/liveness"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
	"github.com/gitkeel/gitkeel/storage/internal/walk/connect"
)

// link is an object, and the root or the object that names it.
type link struct {
	id   object.ID
	want object.Type    // The type that it is named with, or 0 if any will do.
	path pack.Hint      // A hash of its path, if a tree names it.
	from object.ID      // The object that names it, if root is nil.
	root *liveness.Root // The root that names it, if one does.
}

// walk follows links from the roots. It reports each problem and goes on.
type walk struct {
	*checker
	parentless map[object.ID]bool // The shallow boundary.
	seen       map[object.ID]bool
	todo       []link             // A stack of the objects whose links are still to be followed.
	absent     []link             // Objects that are not local. An ODB or a promisor may have them.
	modules    map[object.ID]bool // The objects that some tree names as .gitmodules.

	// last has the latest tree at each path. The entries that the next tree there
	// shares with it need no second look.
	last map[pack.Hint][]byte
}

// connect checks that everything which the roots reach exists and has the right type.
func (c *checker) connect(ctx context.Context, roots []liveness.Root, shallow []object.ID) error {
	w := &walk{checker: c, parentless: map[object.ID]bool{}, seen: map[object.ID]bool{}, last: map[pack.Hint][]byte{}, modules: map[object.ID]bool{}}
	for _, id := range shallow {
		w.parentless[id] = true
	}
	c.Progress("Checking connectivity", 0, 0)
	for i, root := range roots {
		l := link{id: root.ID, root: &roots[i]}
		if root.Name == "HEAD" || strings.HasPrefix(root.Name, "refs/heads/") {
			l.want = object.TypeCommit
		}
		w.reach(ctx, l)
	}
	// The ODBs are asked only when nothing else is left, so that they get few, large calls.
	var missing []link
	for len(w.todo)+len(w.absent) > 0 && ctx.Err() == nil {
		if n := len(w.todo) - 1; n >= 0 {
			l := w.todo[n]
			w.todo = w.todo[:n]
			w.follow(ctx, l)
		} else {
			missing = append(missing, w.askODBs(ctx)...)
		}
		c.flush()
	}
	w.checkModules(ctx)
	c.Progress("Checking connectivity", int64(len(w.seen)), int64(len(w.seen)))
	if err := w.reportMissing(ctx, missing); err != nil {
		return err
	}
	return ctx.Err()
}

// reach checks one link, and queues its object if that is new.
func (w *walk) reach(ctx context.Context, l link) {
	t, listed := w.types[l.id]
	first := !w.seen[l.id]
	if !listed && first {
		// It may have come or moved since the objects were listed.
		info, err := w.view.Stat(ctx, l.id)
		t = info.Type
		if err != nil {
			w.absent = append(w.absent, l)
		}
	}
	w.found(l, t, first)
	w.seen[l.id] = true
}

// found checks that a link's object, whose type is t, has the wanted type. If this is
// the first link to it, found queues it to be followed.
func (w *walk) found(l link, t object.Type, first bool) {
	if t == 0 {
		return // It is absent or damaged, which is reported elsewhere.
	}
	if l.want != 0 && t != l.want {
		w.fail(l.where(), l.id, fmt.Errorf("it is a %s, but %s needs a %s", t, l.source(), l.want))
	}
	if first && t != object.TypeBlob {
		w.todo = append(w.todo, l)
	}
}

// where returns the Where of a Problem with the link.
func (l link) where() string {
	if l.root == nil {
		return ""
	}
	return l.root.Name
}

// source says what names the object, for a message.
func (l link) source() string {
	if l.root == nil {
		return "object " + l.from.String()
	}
	return l.root.Name
}

// follow reads a link's object, and reaches all that it names.
func (w *walk) follow(ctx context.Context, l link) {
	t, data, err := w.Bytes(ctx, w.view, l.id)
	if err != nil {
		w.fail(l.where(), l.id, err)
		return
	}
	if t == object.TypeTree {
		err = w.followTree(ctx, l, data)
	} else {
		err = w.followCommitOrTag(ctx, l, t, data)
	}
	if err != nil {
		w.fail(l.where(), l.id, err)
	}
}

func (w *walk) followCommitOrTag(ctx context.Context, l link, t object.Type, data []byte) error {
	var named []link
	err := connect.Named(w.format, t, data, nil, func(id object.ID, want object.Type) {
		isParent := t == object.TypeCommit && want == object.TypeCommit
		if !isParent || !w.parentless[l.id] {
			named = append(named, link{id: id, want: want, from: l.id})
		}
	})
	// A commit names its tree first. Going backwards puts that on top of the stack.
	for i := len(named) - 1; i >= 0; i-- {
		w.reach(ctx, named[i])
	}
	return err
}

func (w *walk) followTree(ctx context.Context, l link, data []byte) error {
	s := object.ScanTreeChanges(w.format, data, w.last[l.path])
	for s.Next() {
		if s.Mode() == object.ModeSubmodule {
			continue
		}
		w.reach(ctx, link{id: s.ID(), want: s.Mode().Type(), path: pack.NameHint(l.path, s.Name()), from: l.id})
		if dotgit.IsModules(s.Name()) {
			w.modules[s.ID()] = true
		}
	}
	w.last[l.path] = data
	return s.Err()
}

// askODBs looks for the absent objects, and returns those that are missing.
func (w *walk) askODBs(ctx context.Context) (missing []link) {
	links := w.absent
	w.absent = nil
	found, _, err := w.Chain.Locate(ctx, ids(links))
	types := make(map[object.ID]object.Type, len(found))
	for i, o := range found {
		types[o.ID] = o.Type
		if !w.External {
			continue
		}
		if err := o.ODB.ReadBack(ctx, o.ID); err != nil {
			w.fail("odb "+o.ODB.Name, o.ID, err)
		}
		w.Progress("Checking external blobs", int64(i+1), int64(len(found)))
	}
	damage, onlyDamage := errors.AsType[*odb.DamageError](err)
	for _, l := range links {
		t, held := types[l.id]
		switch {
		case held:
			w.found(l, t, true)
		case onlyDamage && damage.Objects[l.id] != nil:
			w.fail(l.where(), l.id, damage.Objects[l.id])
		case err != nil && !onlyDamage:
			w.fail(l.where(), l.id, fmt.Errorf("cannot tell whether it exists: %w", err))
		default:
			missing = append(missing, l)
		}
	}
	return missing
}

func ids(links []link) []object.ID {
	ids := make([]object.ID, len(links))
	for i, l := range links {
		ids[i] = l.id
	}
	return ids
}

// reportMissing reports the missing objects, except those that a promisor remote has
// promised.
func (w *walk) reportMissing(ctx context.Context, links []link) error {
	lost, err := connect.Unpromised(ctx, w.view, ids(links))
	if err != nil && !errors.Is(err, object.ErrCorrupt) {
		return err
	}
	if err != nil {
		lost = ids(links) // A promisor pack is damaged, which has been reported.
	}
	// The ids in lost are in the order of links.
	for _, l := range links {
		if len(lost) == 0 || lost[0] != l.id {
			continue
		}
		lost = lost[1:]
		p := Problem{object.Error, l.id, l.where(), "missing, but named by " + l.source()}
		if l.want != 0 {
			p.Text = l.want.String() + " " + p.Text
		}
		if l.root != nil && l.root.Kind == liveness.Stale {
			p.Severity = object.Note
		}
		w.pending = append(w.pending, p)
	}
	return nil
}

// checkModules checks the content of each local .gitmodules that the walk has met.
func (w *walk) checkModules(ctx context.Context) {
	for id := range w.modules {
		info, err := w.view.Stat(ctx, id)
		if err != nil {
			continue // It is external, or has been reported.
		}
		if info.Type != object.TypeBlob || info.Size > gitmodules.MaxSize {
			w.fail("", id, errors.New("gitmodulesBlob: .gitmodules is not a file of reasonable size"))
			continue
		}
		_, data, err := w.view.Bytes(ctx, id)
		if err != nil {
			continue // The damage has been reported.
		}
		if p, bad := gitmodules.Check(data); bad {
			w.pending = append(w.pending, Problem{p.Severity, id, "", p.String()})
		}
	}
}
