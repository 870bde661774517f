package refstest_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/anishathalye/porcupine"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

// call reads a ref, or swaps it. The result is an object.ID or a bool.
type call struct {
	name     string
	swap     bool
	old, new object.ID
}

var register = porcupine.Model{
	Partition: func(history []porcupine.Operation) (parts [][]porcupine.Operation) {
		byName := map[string][]porcupine.Operation{}
		for _, op := range history {
			name := op.Input.(call).name
			byName[name] = append(byName[name], op)
		}
		for _, part := range byName {
			parts = append(parts, part)
		}
		return parts
	},
	Init: func() any { return object.ID{} },
	Step: func(value, input, output any) (bool, any) {
		c := input.(call)
		if !c.swap {
			return output == value, value
		} else if output == false {
			return c.old != value, value
		}
		return c.old == value, c.new
	},
}

// client makes a call. A nil result says that it was locked out and did nothing.
type client func(c call, random *rand.Rand) (result any, err error)

func clientOf(t *testing.T, store refs.Store) client {
	return func(c call, random *rand.Rand) (any, error) {
		if !c.swap && random.IntN(2) == 0 {
			for ref, err := range store.List(t.Context(), c.name) {
				return ref.ID, err
			}
			return object.ID{}, nil
		} else if !c.swap {
			ref, err := store.Get(t.Context(), c.name)
			if errors.Is(err, refs.ErrNotFound) {
				err = nil
			}
			return ref.ID, err
		}
		updates := []refs.Update{{Name: c.name, Old: c.old, New: c.new}}
		for i := range 10 * (random.IntN(4) / 3) { // Now and then, enough to be packed.
			updates = append(updates, refs.Update{Name: fmt.Sprint("refs/fill/", i), New: c.new, Force: true})
		}
		switch err := store.Apply(t.Context(), refs.Transaction{Updates: updates}); {
		case errors.Is(err, refs.ErrLocked):
			return nil, nil
		case errors.Is(err, refs.ErrConflict):
			return false, nil
		default:
			return true, err
		}
	}
}

// race has clients read, set and delete two refs while upkeep runs over and over.
// The first client makes the given number of calls, and no value is set twice.
func race(t *testing.T, calls int, value func(int) object.ID, upkeep func() error, clients ...client) {
	var clock, values atomic.Int64
	var done atomic.Bool
	var mu sync.Mutex
	var history []porcupine.Operation
	var wg sync.WaitGroup
	for i, client := range clients {
		wg.Go(func() {
			defer done.Store(true)
			random, seen := rand.New(rand.NewPCG(1, uint64(i))), map[string]object.ID{}
			for n := 0; !done.Load() && (i > 0 || n < calls); n++ {
				c := call{name: [...]string{"refs/tags/a", "refs/tags/d/e"}[random.IntN(2)], swap: random.IntN(2) == 0}
				if c.old = seen[c.name]; c.swap && (c.old.IsZero() || random.IntN(4) > 0) {
					if c.new = value(int(values.Add(1))); c.new.IsZero() {
						return
					}
				}
				start := clock.Add(1)
				result, err := client(c, random)
				if err != nil {
					t.Error(err)
					return
				} else if result == nil {
					continue
				} else if !c.swap {
					seen[c.name] = result.(object.ID)
				}
				mu.Lock()
				history = append(history, porcupine.Operation{ClientId: i, Input: c, Output: result, Call: start, Return: clock.Add(1)})
				mu.Unlock()
			}
		})
	}
	for upkeep != nil && !done.Load() {
		if err := upkeep(); err != nil {
			t.Error(err)
			break
		}
	}
	wg.Wait()
	if len(history) == 0 {
		t.Error("every call was locked out")
	}
	if !porcupine.CheckOperations(register, history) {
		t.Errorf("a history of %d calls is not linearizable", len(history))
	}
}

func TestLinearizable(t *testing.T) {
	for name, store := range map[string]refs.Store{"memory": refs.NewMemory(), "pebble": openPebble(t).Namespace("")} {
		t.Run(name, func(t *testing.T) {
			c := clientOf(t, store)
			race(t, 200, func(n int) object.ID { return id(n % 5000) }, nil, c, c, c, c)
		})
	}
	for name, open := range gitStores {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			one, two := open(vfs.OS{}, t, dir, dir, object.SHA1), open(vfs.OS{}, t, dir, dir, object.SHA1)
			a, b := clientOf(t, one), clientOf(t, two)
			race(t, 100, id, func() error { return one.Compact(t.Context(), nil) }, a, a, b, b)
		})
	}
}

func TestLinearizableWithGit(t *testing.T) {
	repo := gittest.Init(t, "--bare")
	var script strings.Builder
	ids := []object.ID{{}}
	for i := range 2000 {
		fmt.Fprintf(&script, "blob\ndata 4\n%04d\n", i)
		blob, err := object.SHA1.Hash(object.TypeBlob, fmt.Appendf(nil, "%04d", i))
		check(t, err)
		ids = append(ids, blob)
	}
	repo.Pipe([]byte(script.String()), "fast-import")

	git := func(c call, _ *rand.Rand) (any, error) {
		if !c.swap {
			out, err := repo.Try(nil, "for-each-ref", "--format=%(objectname)", c.name)
			id, _ := object.ParseID(strings.TrimSpace(string(out)))
			return id, err
		}
		switch _, err := repo.Try(nil, "update-ref", c.name, c.new.String(), c.old.String()); {
		case err == nil:
			return true, nil
		case strings.Contains(err.Error(), "but expected") || strings.Contains(err.Error(), "already exists"):
			return false, nil
		case strings.Contains(err.Error(), "lock"):
			return nil, nil
		default:
			return nil, err
		}
	}
	packRefs := func() error {
		if _, err := repo.Try(nil, "pack-refs", "--all"); err != nil && !strings.Contains(err.Error(), ".lock") {
			return err
		}
		return nil
	}
	ours := clientOf(t, openFiles(vfs.OS{}, t, repo.Dir, repo.Dir, object.SHA1))
	race(t, 40, func(n int) object.ID { return ids[n%len(ids)] }, packRefs, git, ours, ours)
	repo.Fsck()
}
