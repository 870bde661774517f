package storage_test

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage"
)

func openPlanned(t *testing.T, g *gittest.Repo, opts *storage.Options) *storage.Repository {
	t.Helper()
	r, err := storage.Open(t.Context(), g.Dir, opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.Close() })
	return r
}

func hexIDs(t *testing.T, hexes ...string) (ids []object.ID) {
	t.Helper()
	for _, hex := range hexes {
		id, err := object.ParseID(hex)
		if err != nil {
			t.Fatal(err)
		}
		ids = append(ids, id)
	}
	return ids
}

func sortedHex(ids []object.ID) (hexes []string) {
	for _, id := range ids {
		hexes = append(hexes, id.String())
	}
	slices.Sort(hexes)
	return hexes
}

// notIn returns the members of a that b lacks.
func notIn(a, b []string) []string {
	return slices.DeleteFunc(slices.Clone(a), func(s string) bool { return slices.Contains(b, s) })
}

func revListObjects(g *gittest.Repo, revs ...string) []string {
	return strings.Fields(g.Git(append([]string{"rev-list", "--objects", "--no-object-names"}, revs...)...))
}

func copyOf(t *testing.T, g *gittest.Repo) *gittest.Repo {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS(g.Dir)); err != nil {
		t.Fatal(err)
	}
	return gittest.At(t, dir)
}

// emptied returns a copy of g without any object.
func emptied(t *testing.T, g *gittest.Repo) *gittest.Repo {
	c := copyOf(t, g)
	if err := os.RemoveAll(c.Path("objects")); err != nil {
		t.Fatal(err)
	}
	c.Write("objects/pack/litter", "")
	return c
}

// storedEveryWay opens the objects of g as each kind of repository keeps them.
func storedEveryWay(t *testing.T, g *gittest.Repo, commits []string) map[string]*storage.Repository {
	packInto := func(dst *gittest.Repo, revs string) {
		g.Pipe([]byte(revs), "pack-objects", "-q", "--revs", "--delta-base-offset", filepath.Join(dst.Dir, "objects/pack/pack"))
	}
	looseRest := func(dst *gittest.Repo) {
		dst.Pipe(g.Pipe([]byte(strings.Join(g.Objects(), "\n")), "pack-objects", "-q", "--stdout"), "unpack-objects", "-q")
	}
	bitmapped := copyOf(t, g)
	bitmapped.Git("repack", "-qadkb")
	bitmapped.Git("commit-graph", "write", "--reachable")

	// These packs overlap, and the indexes are older than the last commits.
	mixed := emptied(t, g)
	for i := 1; i <= 10; i++ {
		at := i * len(commits) / 12
		packInto(mixed, fmt.Sprintf("%s\n^%s\n", commits[at], commits[at/2]))
	}
	old := commits[len(commits)*3/4]
	packInto(mixed, strings.Join(commits[:len(commits)/2], "\n")+"\n")
	packInto(mixed, strings.Join(commits[:len(commits)*5/6+1], "\n")+"\n^"+commits[len(commits)/2-1]+"\n")
	looseRest(mixed)
	mixed.Write("snapshot", old+"\n"+commits[len(commits)/4]+"\n")
	mixed.Git("multi-pack-index", "write", "--bitmap", "--refs-snapshot=snapshot")
	mixed.Pipe([]byte(commits[len(commits)/4]), "commit-graph", "write", "--split", "--stdin-commits")
	mixed.Pipe([]byte(commits[len(commits)-3]), "commit-graph", "write", "--split=no-merge", "--stdin-commits")

	fork := emptied(t, g)
	fork.Write("objects/info/alternates", mixed.Path("objects"))
	packInto(fork, strings.Join(commits, "\n")+"\n") // It outranks the packs with bitmaps.

	repos := map[string]*storage.Repository{}
	for name, g := range map[string]*gittest.Repo{"plain": g, "bitmapped": bitmapped, "mixed": mixed, "fork": fork} {
		repos[name] = openPlanned(t, g, nil)
	}
	return repos
}

// fetchCase is a request in a form that both git and PlanPack can be given.
type fetchCase struct {
	wants, haves, shallow, not []string
	depth                      int
	relative, tags             bool
	since                      int64
	filter                     string
}

// fetchReply holds sorted ids.
type fetchReply struct{ objects, shallow, unshallow []string }

func packedIDs(t *testing.T, r *storage.Repository, data []byte) []string {
	t.Helper()
	var mu sync.Mutex
	var ids []object.ID
	staged, err := pack.Ingest(t.Context(), bufio.NewReader(bytes.NewReader(data)), r.Format(), t.TempDir(), &pack.IndexOptions{
		Base: func(ctx context.Context, id object.ID) (*object.Reader, error) { return r.Read(ctx, id) },
		Visit: func(info object.Info, _, _ []byte) error {
			mu.Lock()
			defer mu.Unlock()
			ids = append(ids, info.ID)
			return nil
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	staged.Discard()
	return sortedHex(ids)
}

// askGit returns stock git's reply, or false if it refuses.
func (c fetchCase) askGit(t *testing.T, g *gittest.Repo, r *storage.Repository) (reply fetchReply, ok bool) {
	var in bytes.Buffer
	say := func(word string, args ...string) {
		for _, arg := range args {
			line := strings.TrimSpace(word + " " + arg)
			fmt.Fprintf(&in, "%04x%s\n", len(line)+5, line)
		}
	}
	say("", "command=fetch", "object-format="+r.Format().String())
	in.WriteString("0001")
	say("want", c.wants...)
	say("have", c.haves...)
	say("shallow", c.shallow...)
	say("deepen-not", c.not...)
	for line, on := range map[string]bool{
		fmt.Sprint("deepen ", c.depth): c.depth > 0, fmt.Sprint("deepen-since ", c.since): c.since > 0,
		"deepen-relative": c.relative, "include-tag": c.tags, "filter " + c.filter: c.filter != "",
	} {
		if on {
			say("", line)
		}
	}
	say("", "no-progress", "done")
	in.WriteString("0000")
	cmd := g.Command("-c", "uploadpack.allowFilter", "upload-pack", "--stateless-rpc", ".")
	cmd.Env, cmd.Stdin = append(cmd.Env, "GIT_PROTOCOL=version=2"), &in
	out, err := cmd.Output()
	if err != nil {
		return reply, false
	}
	var data []byte
	for len(out) > 0 {
		n, _ := strconv.ParseUint(string(out[:4]), 16, 16)
		line := string(out[4:max(4, n)])
		if rest, ok := strings.CutPrefix(line, "\x01"); ok {
			data = append(data, rest...)
		} else if id, ok := strings.CutPrefix(line, "shallow "); ok {
			reply.shallow = append(reply.shallow, strings.TrimSpace(id))
		} else if id, ok := strings.CutPrefix(line, "unshallow "); ok {
			reply.unshallow = append(reply.unshallow, strings.TrimSpace(id))
		}
		out = out[max(4, n):]
	}
	slices.Sort(reply.shallow)
	slices.Sort(reply.unshallow)
	reply.objects, reply.shallow = packedIDs(t, r, data), slices.Compact(reply.shallow)
	return reply, true
}

func writePlan(t *testing.T, r *storage.Repository, req *storage.PackRequest) (*storage.PackPlan, []byte, error) {
	t.Helper()
	plan, err := r.PlanPack(t.Context(), req)
	if err != nil {
		return nil, nil, err
	}
	defer plan.Close()
	var data bytes.Buffer
	_, err = plan.Write(t.Context(), &data)
	return plan, data.Bytes(), err
}
