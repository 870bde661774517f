package jobs

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/gitkeel/gitkeel/bench/internal/suite"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/refs/pebblerefs"
	"github.com/gitkeel/gitkeel/refs/reftable"
)

// refOpener opens the ref store in a directory, and makes it if need be.
type refOpener func(ctx context.Context, dir string) (s refs.Store, closer func() error, err error)

func refJobs() []suite.Job {
	job := func(name, title string, open refOpener) suite.Job {
		return suite.Job{
			Name: "refs/" + name, Title: "1,000,000 refs in " + title, Engines: onlyGitkeel(), Long: true,
			Run: func(ctx context.Context, t *suite.Trial) error {
				if err := fillRefs(ctx, t, open); err != nil {
					return err
				}
				return workUntimed(ctx, t)
			},
			Work: func(ctx context.Context, t *suite.Trial, _ []string) error {
				s, closer, err := open(ctx, t.Dir)
				if err != nil {
					return err
				}
				return errors.Join(useRefs(ctx, t, s), closer())
			},
		}
	}
	return []suite.Job{job("reftable", "reftable", openReftable), job("pebble", "Pebble", openPebbleRefs)}
}

func openReftable(ctx context.Context, dir string) (refs.Store, func() error, error) {
	if err := reftable.Init(ctx, dir); err != nil {
		return nil, nil, err
	}
	s, err := reftable.Open(ctx, dir, object.SHA1, nil)
	return s, s.Close, err
}

func openPebbleRefs(ctx context.Context, dir string) (refs.Store, func() error, error) {
	db, err := pebblerefs.Open(ctx, dir, nil)
	if err != nil {
		return nil, nil, err
	}
	return db.Namespace("bench"), db.Close, nil
}

func refCount(t *suite.Trial) int { return t.Size(1_000_000, 100) }

func refName(i int) string { return fmt.Sprintf("refs/pull/%d/head", i) }

// refValue returns an id that looks random, since a store may compress.
func refValue(i int) object.ID {
	h := object.SHA1.NewChecksum()
	fmt.Fprint(h, i)
	return object.SHA1.ID(h.Sum(nil))
}

func fillRefs(ctx context.Context, t *suite.Trial, open refOpener) error {
	s, closer, err := open(ctx, t.Dir)
	if err != nil {
		return err
	}
	updates := make([]refs.Update, refCount(t))
	for i := range updates {
		updates[i] = refs.Update{Name: refName(i), New: refValue(i)}
	}
	for batch := range slices.Chunk(updates, len(updates)/10) {
		if err = s.Apply(ctx, refs.Transaction{Updates: batch}); err != nil {
			break
		}
	}
	return errors.Join(err, closer())
}

func useRefs(ctx context.Context, t *suite.Trial, s refs.Store) error {
	var chosen []refs.Update
	for _, i := range rand.New(rand.NewPCG(4, 0)).Perm(refCount(t))[:t.Size(50_000, 50)] {
		chosen = append(chosen, refs.Update{Name: refName(i), Old: refValue(i)})
	}
	lookup, errLookup := meanTime(len(chosen), func(i int) error {
		ref, err := s.Get(ctx, chosen[i].Name)
		if err == nil && ref.ID != chosen[i].Old {
			err = fmt.Errorf("%s is %s, not %s", chosen[i].Name, ref.ID, chosen[i].Old)
		}
		return err
	})
	writes, moved := t.Size(500, 3), refValue(-1)
	update, errUpdate := meanTime(writes, func(i int) error {
		chosen[i].New = moved
		return s.Apply(ctx, refs.Transaction{Updates: chosen[i:][:1]})
	})
	remove, errRemove := meanTime(writes, func(i int) error {
		return s.Apply(ctx, refs.Transaction{Updates: chosen[writes+i:][:1]})
	})
	t.Figure("lookup", micros(lookup), "µs")
	t.Figure("synced update", millis(update), "ms")
	t.Figure("synced delete", millis(remove), "ms")
	return errors.Join(errLookup, errUpdate, errRemove)
}
