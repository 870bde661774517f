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
	want object.Type // 0 for any.
	path pack.Hint
	from object.ID
	root *liveness.Root
}

// walk follows links. It reports a fault and goes on.
type walk struct {
	*checker
	parentless map[object.ID]bool
	seen       map[object.ID]bool
	todo       []link
	absent     []link               // Not here. An ODB or a promisor may have them.
	last       map[pack.Hint][]byte // The latest tree at each path, whose entries need no second look.
	modules    map[object.ID]bool
}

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

func (w *walk) reach(ctx context.Context, l link) {
	t, here := w.types[l.id]
	if !here && !w.seen[l.id] {
		// It may have come or moved since the objects were listed.
		info, err := w.view.Stat(ctx, l.id)
		if t, here = info.Type, err == nil; !here {
			w.absent = append(w.absent, l)
		}
	}
	w.found(l, t, !w.seen[l.id])
	w.seen[l.id] = true
}

// found takes in an object of a type, which is 0 if it cannot be read.
func (w *walk) found(l link, t object.Type, first bool) {
	if t != 0 && l.want != 0 && t != l.want {
		w.fail(l.where(), l.id, fmt.Errorf("it is a %s, but %s needs a %s", t, l.source(), l.want))
	}
	if first && t != 0 && t != object.TypeBlob {
		w.todo = append(w.todo, l)
	}
}

func (l link) where() string {
	if l.root == nil {
		return ""
	}
	return l.root.Name
}

func (l link) source() string {
	if l.root == nil {
		return "object " + l.from.String()
	}
	return l.root.Name
}

func (w *walk) follow(ctx context.Context, l link) {
	t, data, err := w.Bytes(ctx, w.view, l.id)
	if err == nil && t == object.TypeTree {
		err = w.tree(ctx, l, data)
	} else if err == nil {
		var named []link
		err = connect.Named(w.format, t, data, nil, func(id object.ID, want object.Type) {
			if want != object.TypeCommit || t != object.TypeCommit || !w.parentless[l.id] {
				named = append(named, link{id: id, want: want, from: l.id})
			}
		})
		for i := len(named) - 1; i >= 0; i-- { // So a commit's tree is read next.
			w.reach(ctx, named[i])
		}
	}
	if err != nil {
		w.fail(l.where(), l.id, err)
	}
}

func (w *walk) tree(ctx context.Context, l link, data []byte) error {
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

func (w *walk) reportMissing(ctx context.Context, links []link) error {
	lost, err := connect.Unpromised(ctx, w.view, ids(links))
	if err != nil && !errors.Is(err, object.ErrCorrupt) {
		return err
	} else if err != nil {
		lost = ids(links) // The damage has been reported.
	}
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

func (w *walk) checkModules(ctx context.Context) {
	for id := range w.modules {
		info, err := w.view.Stat(ctx, id)
		if err != nil {
			continue // It is external, or has been reported.
		} else if info.Type != object.TypeBlob || info.Size > gitmodules.MaxSize {
			w.fail("", id, errors.New("gitmodulesBlob: .gitmodules is not a file of reasonable size"))
		} else if _, data, err := w.view.Bytes(ctx, id); err == nil {
			if p, bad := gitmodules.Check(data); bad {
				w.pending = append(w.pending, Problem{p.Severity, id, "", p.String()})
			}
		}
	}
}
