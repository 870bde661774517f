package storage_test

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/storage"
)

// eachHistory runs a property test on a few random histories. Set
// GITKEEL_SEEDS to try more.
func eachHistory(t *testing.T, test func(*randomHistory)) {
	seeds, _ := strconv.Atoi(os.Getenv("GITKEEL_SEEDS"))
	for seed := range uint64(max(seeds, 2)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			h := &randomHistory{T: t, rng: rand.New(rand.NewPCG(seed, 1)), skewed: seed%2 == 1}
			h.git, h.commits = gittest.Random(t, seed, 60, h.skewed, "--object-format="+[]string{"sha1", "sha256", "sha1"}[seed%3])
			test(h)
		})
	}
}

type randomHistory struct {
	*testing.T
	rng     *rand.Rand
	skewed  bool
	git     *gittest.Repo
	commits []string
	repos   map[string]*storage.Repository
}

func (h *randomHistory) pick(from []string, most int) (some []string) {
	for range 1 + h.rng.IntN(most) {
		some = append(some, from[h.rng.IntN(len(from))])
	}
	slices.Sort(some)
	return slices.Compact(some)
}

func (h *randomHistory) plan(r *storage.Repository, c fetchCase) (fetchReply, error) {
	req := &storage.PackRequest{
		Wants: hexIDs(h.T, c.wants...), Haves: hexIDs(h.T, c.haves...), Shallow: hexIDs(h.T, c.shallow...),
		Depth: c.depth, Relative: c.relative, Thin: h.rng.IntN(2) == 0,
	}
	if c.since > 0 {
		req.Since = time.Unix(c.since, 0)
	}
	for _, name := range c.not {
		ref, err := r.Ref(h.Context(), name)
		if err != nil {
			h.Fatal(err)
		}
		req.Not = append(req.Not, ref.ID)
	}
	if c.filter != "" {
		var err error
		if req.Filter, err = storage.ParseFilter(c.filter); err != nil {
			h.Fatal(err)
		}
	}
	for ref, err := range r.Refs(h.Context(), "refs/tags/") {
		check(h.T, err)
		if c.tags {
			req.Tags = append(req.Tags, ref)
		}
	}
	plan, data, err := writePlan(h.T, r, req)
	if err != nil {
		return fetchReply{}, err
	}
	return fetchReply{packedIDs(h.T, r, data), sortedHex(plan.Shallow), sortedHex(plan.Unshallow)}, nil
}

// sameAsGit checks every layout against stock git, and returns its reply.
func (h *randomHistory) sameAsGit(c fetchCase) fetchReply {
	h.Helper()
	want, ok := c.askGit(h.T, h.git, h.repos["plain"])
	for name, r := range sorted(h.repos) {
		got, err := h.plan(r, c)
		if !ok && errors.Is(err, storage.ErrNoCommits) {
			continue
		}
		if err != nil || !reflect.DeepEqual(got, want) {
			h.Fatalf("%s: %+v: %v\nextra %v\nmissing %v\nshallow %v, want %v\nunshallow %v, want %v", name, c, err,
				notIn(got.objects, want.objects), notIn(want.objects, got.objects), got.shallow, want.shallow, got.unshallow, want.unshallow)
		}
	}
	return want
}

// combines checks that two filters together pass what git passes for each.
// Asked for both at once, git also drops some objects that it first meets at a
// path that one filter refuses, and later at one that both accept.
func (h *randomHistory) combines(wants []string, a, b string) {
	h.Helper()
	first := h.sameAsGit(fetchCase{wants: wants, filter: a}).objects
	want := notIn(first, notIn(first, h.sameAsGit(fetchCase{wants: wants, filter: b}).objects))
	for name, r := range sorted(h.repos) {
		if got, err := h.plan(r, fetchCase{wants: wants, filter: "combine:" + a + "+" + b}); err != nil || !slices.Equal(got.objects, want) {
			h.Fatalf("%s: %s+%s: %v\nextra %v\nmissing %v", name, a, b, err, notIn(got.objects, want), notIn(want, got.objects))
		}
	}
}

// closure returns all that tips reach if history ends at shallow.
func (h *randomHistory) closure(tips, shallow []string) []string {
	own, _ := os.ReadFile(h.git.Path("shallow"))
	h.git.Write("boundary", strings.Join(append(slices.Clone(shallow), string(own)), "\n"))
	return strings.Fields(h.git.Git(append([]string{"--shallow-file", "boundary", "rev-list", "--objects", "--no-object-names"}, tips...)...))
}

// completes checks that every layout moves the boundary as git does, and sends
// all that the receiver then lacks.
func (h *randomHistory) completes(c fetchCase) {
	h.Helper()
	want, ok := c.askGit(h.T, h.git, h.repos["plain"])
	if !ok { // Git refuses only a request that selects no commit.
		if _, err := h.plan(h.repos["plain"], c); !errors.Is(err, storage.ErrNoCommits) {
			h.Fatalf("git refuses %+v, and we give %v", c, err)
		}
		return
	}
	after := h.closure(slices.Concat(c.wants, c.haves), append(notIn(c.shallow, want.unshallow), want.shallow...))
	needed := notIn(after, h.closure(c.haves, c.shallow))
	for name, r := range sorted(h.repos) {
		got, err := h.plan(r, c)
		if err != nil || !slices.Equal(got.shallow, want.shallow) || !slices.Equal(got.unshallow, want.unshallow) {
			h.Fatalf("%s: %+v: %v\nshallow %v, want %v\nunshallow %v, want %v", name, c, err, got.shallow, want.shallow, got.unshallow, want.unshallow)
		}
		if missing := notIn(needed, got.objects); len(missing) > 0 {
			h.Fatalf("%s: %+v: missing %v", name, c, missing)
		}
		if extra := notIn(got.objects, h.closure(slices.Concat(c.wants, want.unshallow), nil)); name == "plain" && len(extra) > 0 {
			h.Fatalf("%s: %+v: sent %v, which nothing wanted reaches", name, c, extra)
		}
		if extra := notIn(got.objects, want.objects); !h.skewed && len(notIn(h.commits, extra)) < len(h.commits) {
			h.Fatalf("%s: %+v: sent commits that git does not, among %v", name, c, extra)
		}
	}
}

func TestPlanMatchesGit(t *testing.T) {
	gittest.Heavy(t)
	eachHistory(t, func(h *randomHistory) {
		var sparse []string
		for _, patterns := range []string{"/*\n!/*/\n/a/\n!/a/*/\n/a/b/\n", "# Go\n*.go\r\n!b/**/f1.go\ncopy/  \n!/c\n[ab]/f0.t?t"} {
			sparse = append(sparse, "sparse:oid="+h.git.Literally("blob", patterns))
		}
		h.repos = storedEveryWay(h.T, h.git, h.commits)
		names := strings.Fields(h.git.Git("for-each-ref", "--format=%(refname)", "refs/heads", "refs/tags/v*"))
		refs := strings.Fields(h.git.Git("for-each-ref", "--format=%(objectname)"))
		recent := h.commits[len(h.commits)/2:]
		h.sameAsGit(fetchCase{wants: refs})
		for _, filter := range append(sparse, "", "blob:none", "blob:limit=0", "blob:limit=500", "tree:0", "tree:1", "tree:2", "tree:4",
			"object:type=commit", "object:type=tree", "object:type=blob", "object:type=tag",
			"combine:object%3Atype=blob+blob:limit=1k") {
			h.sameAsGit(fetchCase{wants: h.pick(recent, 3), filter: filter, tags: h.rng.IntN(2) == 0})
		}
		h.combines(h.pick(recent, 3), "tree:3", "blob:limit=1k")
		h.combines(h.pick(recent, 3), sparse[1], "blob:limit=600")
		loose := strings.Fields(h.git.Git("rev-parse", "blob", "nested", h.git.Git("ls-tree", "-d", "--object-only", "main")[:len(refs[0])]))
		for _, filter := range []string{"", "blob:none", "tree:0", "tree:1", "object:type=tag", sparse[1]} {
			h.sameAsGit(fetchCase{wants: loose, filter: filter})
		}
		for range 3 {
			wants := h.pick(recent, 2)
			since := gittest.RandomStart + h.rng.Int64N(5000)
			h.sameAsGit(fetchCase{wants: wants, since: since, tags: true})
			if !h.skewed { // Git's own answer then depends on its order of work.
				h.sameAsGit(fetchCase{wants: wants, not: h.pick(names, 2), since: since * h.rng.Int64N(2)})
			}
			c := fetchCase{wants: wants, depth: 1 + h.rng.IntN(6)}
			c = fetchCase{wants: h.pick(recent, 2), haves: wants, shallow: h.sameAsGit(c).shallow}
			h.completes(c)
			switch c.depth = 1 + h.rng.IntN(8); h.rng.IntN(4) {
			case 0:
				c.relative = true
			case 1:
				c.depth = math.MaxInt32
			case 2:
				c.depth, c.since = 0, since
			}
			h.completes(c)
			h.completes(fetchCase{wants: h.pick(slices.Concat(recent, refs), 4), haves: h.pick(h.commits, 3)})
		}
	})
}

func TestPlanFromShallowRepository(t *testing.T) {
	eachHistory(t, func(h *randomHistory) {
		h.git = gittest.Clone(h.T, "file://"+h.git.Dir, "--bare", "--depth=6")
		h.repos = map[string]*storage.Repository{"plain": openPlanned(h.T, h.git, nil)}
		wants := []string{h.git.Git("rev-parse", "main")}
		h.sameAsGit(fetchCase{wants: wants})
		h.sameAsGit(fetchCase{wants: wants, depth: 9})
		shallow := h.sameAsGit(fetchCase{wants: wants, depth: 2}).shallow
		h.completes(fetchCase{wants: wants, haves: wants, shallow: shallow, depth: math.MaxInt32})
		h.completes(fetchCase{wants: wants, haves: wants, shallow: shallow, depth: 1, relative: true})
	})
}

func TestQueriesMatchGit(t *testing.T) {
	eachHistory(t, func(h *randomHistory) {
		ctx, objects := h.Context(), h.git.Objects()
		repos := storedEveryWay(h.T, h.git, h.commits)
		for range 8 {
			tips := h.pick(h.commits, 2)
			reached := revListObjects(h.git, tips...)
			below := revListObjects(h.git, tips[0])
			for name, r := range sorted(repos) {
				for _, ids := range [][]string{h.pick(h.commits, 5), append(h.pick(objects, 9), strings.Repeat("1", len(tips[0])))} {
					got, err := r.Unreachable(ctx, hexIDs(h.T, ids...), hexIDs(h.T, tips...))
					if want := notIn(ids, reached); err != nil || !slices.Equal(sortedHex(got), slices.Sorted(slices.Values(want))) {
						h.Fatalf("%s: Unreachable(%v, %v) = %v, %v; want %v", name, ids, tips, got, err, want)
					}
				}
				for _, a := range h.pick(h.commits, 12) {
					pair, want := hexIDs(h.T, a, tips[0]), slices.Contains(below, a)
					if got, err := r.IsAncestor(ctx, pair[0], pair[1]); err != nil || got != want {
						h.Fatalf("%s: IsAncestor(%v) = %v, %v", name, pair, got, err)
					}
					if got, err := r.Covered(ctx, pair[1:], pair[:1]); err != nil || want && !got && !h.skewed {
						h.Fatalf("%s: Covered(%v) = %v, %v", name, pair, got, err)
					}
				}
			}
		}
		roots := hexIDs(h.T, h.commits[0], h.commits[3], h.commits[1])
		if got, err := repos["plain"].Covered(ctx, roots[1:], roots[:1]); got || err != nil {
			h.Errorf("an unrelated root is covered: %v, %v", got, err)
		}
	})
}

// sorted gives each layout the same random draws in every run.
func sorted(repos map[string]*storage.Repository) iter.Seq2[string, *storage.Repository] {
	return func(yield func(string, *storage.Repository) bool) {
		for _, name := range slices.Sorted(maps.Keys(repos)) {
			if !yield(name, repos[name]) {
				return
			}
		}
	}
}
