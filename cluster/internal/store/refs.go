package store

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/gitkeel/gitkeel/cluster/internal/db"
	"github.com/gitkeel/gitkeel/internal/hosted"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

// Refs is a repository's refs.Store. A transaction is all or nothing, even
// across a crash. There are no reflogs.
type Refs struct{ repo *Repo }

// Refs returns the repository's refs.
func (r *Repo) Refs() refs.Store { return Refs{r} }

// Get implements refs.Reader.
func (s Refs) Get(ctx context.Context, name string) (refs.Ref, error) {
	list, err := s.between(ctx, name, name+"\x00")
	if err != nil {
		return refs.Ref{}, err
	}
	return list.Get(ctx, name)
}

// List implements refs.Reader.
func (s Refs) List(ctx context.Context, prefix string) iter.Seq2[refs.Ref, error] {
	return func(yield func(refs.Ref, error) bool) {
		for from, to := prefixRange(prefix); ; {
			list, err := s.between(ctx, from, to)
			if err != nil {
				yield(refs.Ref{}, err)
				return
			}
			for _, ref := range list {
				if !yield(ref, nil) {
					return
				}
			}
			if len(list) <= s.repo.store.maxRefs {
				return
			}
			from = list[len(list)-1].Name + "\x00"
		}
	}
}

// prefixRange returns the bounds of the names below "refs/" that have a prefix.
func prefixRange(prefix string) (from, to string) {
	if strings.HasPrefix("refs/", prefix) {
		prefix = "refs/"
	}
	if !strings.HasPrefix(prefix, "refs/") {
		return "", ""
	}
	end := []byte(prefix)
	for end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	end[len(end)-1]++
	return prefix, string(end)
}

// between returns the refs from one name up to, but not including, another. A
// result of more than maxRefs is only the first page.
func (s Refs) between(ctx context.Context, from, to string) (refList, error) {
	r := s.repo
	state, err := r.current(ctx)
	if err != nil {
		return nil, err
	}
	if !state.tooManyRefs {
		return state.refs.between(from, to), nil
	}
	var c refColumns
	version := int64(-1)
	err = r.store.db.Do(ctx, db.Into(&version, &c.names, &c.ids, &c.peeled, &c.targets), `
		SELECT r.version, refs.* FROM gitkeel_repos r, LATERAL (
			SELECT `+refArrays+` FROM (
				SELECT * FROM gitkeel_refs WHERE repo = r.id AND name >= $2 AND name < $3 ORDER BY name LIMIT $4
			) page
		) refs WHERE r.id = $1 AND NOT r.deleted`, r.ID, []byte(from), []byte(to), r.store.maxRefs+1)
	if err == nil && version != state.version {
		_, err = r.refresh(ctx) // The list of packs must be as new as any ref.
	}
	if err != nil {
		return nil, err
	}
	return c.decode()
}

// Apply implements refs.Store.
func (s Refs) Apply(ctx context.Context, tx refs.Transaction) error {
	return s.repo.commit(ctx, hosted.Change{Refs: &tx}, false)
}

// queueRelated reads all that refs.Compare will ask for: each ref that is updated,
// and those whose names could conflict with it. For "refs/a/b" these are "refs/a"
// and the first ref below "refs/a/b/".
func (s Refs) queueRelated(b *pgx.Batch, updates []refs.Update, into *refColumns) {
	var names, parents [][]byte
	seen := map[string]bool{}
	for _, u := range updates {
		names = append(names, []byte(u.Name))
		for i := range len(u.Name) {
			if dir := u.Name[:i]; u.Name[i] == '/' && !seen[dir] {
				seen[dir] = true
				parents = append(parents, []byte(dir))
			}
		}
	}
	db.Queue(b, db.Into(&into.names, &into.ids, &into.peeled, &into.targets), `
		SELECT `+refArrays+` FROM (
			SELECT ref.* FROM unnest($2::bytea[] || $3::bytea[]) n, LATERAL (
				SELECT * FROM gitkeel_refs WHERE repo = $1 AND name = n LIMIT 1
			) ref
			UNION
			SELECT ref.* FROM unnest($2::bytea[]) n, LATERAL (
				SELECT * FROM gitkeel_refs WHERE repo = $1 AND name > n || '/' AND name < n || '0' ORDER BY name LIMIT 1
			) ref
		) related`, s.repo.ID, names, parents)
}

// queueUpdates adds the writes of checked updates to a change. before has the
// value that each ref had.
func (s Refs) queueUpdates(c *change, updates []refs.Update, before []refs.Ref) {
	var set refColumns
	var gone [][]byte
	for i, u := range updates {
		existed := !before[i].ID.IsZero() || before[i].Target != ""
		ref, stores := u.Ref()
		switch {
		case stores && existed:
			set.add(ref)
		case stores:
			set.add(ref)
			c.newRefs++
		case existed && !u.Verify:
			gone = append(gone, []byte(u.Name))
			c.newRefs--
		}
	}
	if len(gone) > 0 {
		c.batch.Queue("DELETE FROM gitkeel_refs WHERE repo = $1 AND name IN (SELECT unnest($2::bytea[]))", s.repo.ID, gone)
	}
	if len(set.names) > 0 {
		c.batch.Queue(`
			INSERT INTO gitkeel_refs SELECT $1, * FROM unnest($2::bytea[], $3::bytea[], $4::bytea[], $5::bytea[])
			ON CONFLICT (repo, name) DO UPDATE SET id = excluded.id, peeled = excluded.peeled, target = excluded.target`,
			s.repo.ID, set.names, set.ids, set.peeled, set.targets)
	}
}

// refColumns is rows of gitkeel_refs, as refArrays selects them.
type refColumns struct{ names, ids, peeled, targets [][]byte }

const refArrays = "array_agg(name), array_agg(id), array_agg(peeled), array_agg(target)"

func (c *refColumns) add(ref refs.Ref) {
	var target []byte
	if ref.Target != "" {
		target = []byte(ref.Target)
	}
	c.names = append(c.names, []byte(ref.Name))
	c.ids = append(c.ids, encodeID(ref.ID))
	c.peeled = append(c.peeled, encodeID(ref.Peeled))
	c.targets = append(c.targets, target)
}

func (c *refColumns) decode() (refList, error) {
	list := make(refList, len(c.names))
	for i, name := range c.names {
		id, ok1 := decodeID(c.ids[i])
		peeled, ok2 := decodeID(c.peeled[i])
		if !ok1 || !ok2 {
			return nil, fmt.Errorf("ref %q: %w: an id has the wrong length", name, object.ErrCorrupt)
		}
		list[i] = refs.Ref{Name: string(name), ID: id, Peeled: peeled, Target: string(c.targets[i])}
	}
	slices.SortFunc(list, func(a, b refs.Ref) int { return strings.Compare(a.Name, b.Name) })
	return list, nil
}

func encodeID(id object.ID) []byte {
	if id.IsZero() {
		return nil
	}
	return id.Bytes()
}

func decodeID(raw []byte) (object.ID, bool) {
	for _, f := range []object.Format{object.SHA1, object.SHA256} {
		if len(raw) == f.Size() {
			return f.ID(raw), true
		}
	}
	return object.ID{}, len(raw) == 0
}

// refList is a refs.Reader of sorted refs.
type refList []refs.Ref

func (l refList) search(name string) (int, bool) {
	return slices.BinarySearchFunc(l, name, func(r refs.Ref, name string) int { return strings.Compare(r.Name, name) })
}

func (l refList) between(from, to string) refList {
	start, _ := l.search(from)
	end, _ := l.search(to)
	return l[start:max(start, end)]
}

func (l refList) Get(_ context.Context, name string) (refs.Ref, error) {
	if i, ok := l.search(name); ok {
		return l[i], nil
	}
	return refs.Ref{}, fmt.Errorf("%s: %w", name, refs.ErrNotFound)
}

func (l refList) List(_ context.Context, prefix string) iter.Seq2[refs.Ref, error] {
	return func(yield func(refs.Ref, error) bool) {
		for _, ref := range l.between(prefixRange(prefix)) {
			if !yield(ref, nil) {
				return
			}
		}
	}
}
