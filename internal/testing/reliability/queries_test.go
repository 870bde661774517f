package reliability

import (
	"crypto/sha256"
	"fmt"
	"io"
	"iter"
	"maps"
	"slices"
	"testing"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

// query is a call that changes nothing, and its answer as text.
type query func(*machine) (string, error)

func text[T any](answer T, err error) (string, error) { return fmt.Sprint(answer), err }

func all[T any](list iter.Seq2[T, error], describe func(T) string) (text string, _ error) {
	for item, err := range list {
		if err != nil {
			return "", err
		}
		text += describe(item) + " "
	}
	return text, nil
}

func (f *fixture) queries() map[string]query {
	first, second, third := f.ids["first"], f.ids["second"], f.ids["third"]
	plan := func(req storage.PackRequest) query {
		return func(m *machine) (string, error) {
			plan, err := m.repo.PlanPack(m.ctx, &req)
			if err != nil {
				return "", err
			}
			defer plan.Close()
			_, _ = m.disk.Stat(".") // A moment for something to happen in.
			stats, err := plan.Write(m.ctx, io.Discard)
			if len(req.Haves) > 0 {
				return "", err // A have that cannot be read only makes the pack larger.
			}
			return text(stats.Objects, err)
		}
	}
	return map[string]query{
		"refs": func(m *machine) (string, error) { return text(m.tips()) },
		"read": func(m *machine) (string, error) {
			return "", m.read([]object.ID{first, third, blobID(early), blobID(committed), blobID(garbage)})
		},
		"missing": func(m *machine) (string, error) {
			return text(m.repo.Missing(m.ctx, []object.ID{first, blobID(committed), blobID(garbage), blobID(pushed)}))
		},
		"objects": func(m *machine) (string, error) { return all(m.repo.Objects(m.ctx), object.ID.String) },
		"read all": func(m *machine) (_ string, err error) {
			total := int64(0)
			err = m.repo.ReadEach(m.ctx, func(_ object.Info, r io.Reader) error {
				n, err := io.Copy(io.Discard, r)
				total += n
				return err
			})
			return text(total, err)
		},
		"resolve": func(m *machine) (string, error) { return text(m.repo.Resolve(m.ctx, second.String()[:8]+"~1:a")) },
		"tag":     func(m *machine) (string, error) { return text(m.repo.Resolve(m.ctx, "v1^{}")) },
		"log": func(m *machine) (string, error) {
			return all(m.repo.Log(m.ctx, &storage.LogOptions{Paths: []string{"a"}}), func(e storage.LogEntry) string { return e.ID.String() })
		},
		"merge bases":  func(m *machine) (string, error) { return text(m.repo.MergeBases(m.ctx, first, third)) },
		"last commits": func(m *machine) (string, error) { return text(m.repo.LastCommits(m.ctx, third, "")) },
		"ancestor":     func(m *machine) (string, error) { return text(m.repo.IsAncestor(m.ctx, first, third)) },
		"unreachable": func(m *machine) (string, error) {
			return text(m.repo.Unreachable(m.ctx, []object.ID{blobID(early), blobID(garbage)}, []object.ID{third}))
		},
		"archive": func(m *machine) (string, error) {
			sum := sha256.New()
			err := m.repo.Archive(m.ctx, sum, "loose", nil)
			return text(sum.Sum(nil), err)
		},
		"bundle":        func(m *machine) (string, error) { return "", m.repo.CreateBundle(m.ctx, io.Discard, "main", "loose") },
		"clone":         plan(storage.PackRequest{Wants: []object.ID{third, f.ids["v1"]}}),
		"shallow clone": plan(storage.PackRequest{Wants: []object.ID{third}, Depth: 2, Filter: must(storage.ParseFilter("blob:limit=99"))}),
		"thin fetch":    plan(storage.PackRequest{Wants: []object.ID{third}, Haves: []object.ID{first}, Thin: true}),
	}
}

// answers asks every query of an undisturbed repository.
func answers(t *testing.T, queries map[string]query, m *machine) map[string]string {
	want := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(queries)) {
		answer, err := queries[name](m)
		if want[name] = answer; err != nil {
			t.Fatalf("%s: %v", name, err)
		}
	}
	return want
}

// A fault may fail a query, but never changes its answer, then or afterwards.
func TestFaultsInQueries(t *testing.T) {
	f := newFixture(t)
	start, queries := f.image(t, "files"), f.queries()
	sound := must(boot(t, start.Disk(), "files"))
	defer sound.stop()
	want, disk := answers(t, queries, sound), sound.disk
	count := tally(t, "faults")
	for name, ask := range queries {
		eachFault(t, false, count, func(f *fault) error {
			m := must(boot(t, disk, "files"))
			defer m.stop()
			disk.OnCall(f.hook)
			got, err := ask(m)
			if disk.OnCall(nil); err != nil && f.err != nil {
				if err := f.reported(err); err != nil {
					return fmt.Errorf("%s: %w", name, err)
				}
				got, err = ask(m)
			}
			if err != nil || got != want[name] {
				return fmt.Errorf("%s: got %q, want %q: %v", name, got, want[name], err)
			}
			return nil
		})
	}
}
