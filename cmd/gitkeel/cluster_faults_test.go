package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/pgtest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// testRace has git push rival histories to all nodes, the first time creating the repository.
func (c *testCluster) testRace(t *testing.T) {
	var rivals []*gittest.Repo
	for i := range c.nodes {
		rivals = append(rivals, gittest.Init(t))
		rivals[i].Commit(map[string]string{"file": fmt.Sprint(i)})
	}
	for round := range 3 {
		branch, winners := fmt.Sprint("refs/heads/", round), make(chan string, len(rivals))
		var wg sync.WaitGroup
		for i, rival := range rivals {
			wg.Go(func() {
				if _, err := rival.Try(nil, "push", c.nodes[i].url+"race", "main:"+branch); err == nil {
					winners <- rival.Git("rev-parse", "main")
				} else if !strings.Contains(err.Error(), "rejected") {
					t.Error(err)
				}
			})
		}
		if wg.Wait(); len(winners) != 1 || c.nodes[round].mirror(t, "race").Git("rev-parse", branch) != <-winners {
			t.Errorf("%s did not have one winner", branch)
		}
	}
}

// pusher is a client that costs less than a process for each push.
type pusher struct {
	repo    *storage.Repository
	name    string
	commits int
}

func newPusher(t *testing.T, name string) *pusher {
	repo, err := storage.InitMemory(t.Context(), nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = repo.Close() })
	return &pusher{repo: repo, name: name}
}

// push makes a commit that is like no other, and pushes it to a ref.
func (p *pusher) push(ctx context.Context, url, ref string, leases map[string]object.ID) (object.ID, error) {
	p.commits++
	id, err := p.repo.Commit(ctx, &storage.CommitRequest{
		Author:  object.Signature{Name: p.name},
		Changes: []storage.Change{{Path: "file", Content: strings.NewReader(fmt.Sprint(p.name, p.commits))}},
	})
	if err == nil {
		_, err = wire.Push(ctx, p.repo, url, &wire.PushOptions{Refspecs: []string{"refs/heads/main:" + ref}, Leases: leases})
	}
	return id, err
}

func remoteRef(ctx context.Context, url, name string) (object.ID, error) {
	for ref, err := range wire.ListRefs(ctx, url, nil) {
		if err != nil || ref.Name == name {
			return ref.ID, err
		}
	}
	return object.ID{}, nil
}

func (c *testCluster) testLinearizable(t *testing.T) {
	const ref = "refs/heads/main"
	type swap struct{ old, new object.ID } // Without a new value it is a read.
	model := porcupine.Model{
		Init: func() any { return object.ID{} },
		Step: func(state, input, output any) (bool, any) {
			s := input.(swap)
			if s.new.IsZero() {
				return output == state, state
			} else if s.old == state {
				return output.(bool), s.new
			}
			return !output.(bool), state
		},
	}
	c.run(t, "create", "linear")
	var clock atomic.Int64
	var wg sync.WaitGroup
	done := make(chan porcupine.Operation, 1000)
	for client := range 4 {
		p := newPusher(t, fmt.Sprint(client))
		wg.Go(func() {
			for i := range 20 {
				start := clock.Add(1)
				old, err := remoteRef(t.Context(), c.nodes[(client+i)%3].url+"linear", ref)
				done <- porcupine.Operation{Input: swap{}, Output: old, Call: start, Return: clock.Add(1)}
				start = clock.Add(1)
				id, lost := p.push(t.Context(), c.nodes[(client+i+1)%3].url+"linear", ref, map[string]object.ID{ref: old})
				done <- porcupine.Operation{Input: swap{old, id}, Output: lost == nil, Call: start, Return: clock.Add(1)}
				if err != nil || lost != nil && !errors.Is(lost, refs.ErrConflict) && !strings.Contains(lost.Error(), refs.ErrConflict.Error()) {
					t.Error(err, lost)
				}
			}
		})
	}
	wg.Wait()
	close(done)
	var history []porcupine.Operation
	outcomes := map[any]int{}
	for op := range done {
		history = append(history, op)
		outcomes[op.Output]++
	}
	if !porcupine.CheckOperations(model, history) || outcomes[true] < 20 || outcomes[false] == 0 {
		t.Errorf("%d pushes won and %d lost, in the history %v", outcomes[true], outcomes[false], history)
	}
	c.nodes[0].mirror(t, "linear")
}

// testKill kills a node as it sends each thing that a push has it send.
func (c *testCluster) testKill(t *testing.T) {
	const ref = "refs/heads/main"
	db, bucket, cache := c.pg.Proxy(t, c.pg.URL()), c.s3.Proxy(t), t.TempDir()
	p, other := newPusher(t, "killed"), c.nodes[0]
	before, err := p.push(t.Context(), other.url+"kill", ref, nil)
	if err != nil {
		t.Fatal(err)
	}
	c.killWhileReceiving(t, c.startNode(t, db.URL, bucket.Endpoint, cache))
	outcomes := map[string]int{}
	for stage := int32(1); outcomes["acknowledged"] == 0; stage++ {
		db.Intercept(nil)
		n := c.startNode(t, db.URL, bucket.Endpoint, cache)
		var stages atomic.Int32
		kill := sync.OnceFunc(func() { _, _ = n.Process.Kill(), n.Wait() })
		next := func() {
			if stages.Add(1) == stage {
				kill()
			}
		}
		bucket.Intercept(func(r *http.Request, _ bool) {
			if r.Method == http.MethodPut {
				next()
			}
		})
		db.Intercept(func(sent []byte) pgtest.Fate {
			if sent[0] == 'B' || sent[0] == 'Q' { // Those that run a statement.
				next()
			}
			return pgtest.Pass
		})
		id, pushErr := p.push(t.Context(), n.url+"kill", ref, nil)
		kill()
		// A write waits for the dead node's transaction to end.
		if _, err := newPusher(t, fmt.Sprint(stage)).push(t.Context(), other.url+"kill", fmt.Sprint("refs/tags/", stage), nil); err != nil {
			t.Fatal(err)
		}
		switch now := other.mirror(t, "kill").Git("rev-parse", ref); {
		case now == before.String() && pushErr != nil:
			outcomes["not made"]++
		case now != id.String():
			t.Fatalf("stage %d: the push of %s gave %v, and the branch is at %s", stage, id, pushErr, now)
		case pushErr != nil:
			outcomes["made"], before = outcomes["made"]+1, id
		default:
			outcomes["acknowledged"]++
		}
	}
	if t.Log(outcomes); outcomes["not made"] < 7 {
		t.Errorf("too few stages: %v", outcomes)
	}
	if left, _ := filepath.Glob(filepath.Join(cache, "*", "*", "objects", "tmp_*", "tmp_pack_*")); len(left) > 0 {
		t.Errorf("a restart left %q", left)
	}
}

func (c *testCluster) killWhileReceiving(t *testing.T, n *testNode) {
	r, w := io.Pipe()
	defer w.Close()
	go func() {
		if response, err := http.Post(n.url+"kill/git-receive-pack", "application/x-git-receive-pack-request", r); err == nil {
			response.Body.Close()
		}
	}()
	command := strings.Repeat("0", 40) + " " + strings.Repeat("1", 40) + " refs/heads/half\x00report-status"
	fmt.Fprintf(w, "%04x%s0000PACK\x00\x00\x00\x02\x00\x00\x00\x01", len(command)+4, command)
	await(t, "the pack to arrive", func() bool {
		found, _ := filepath.Glob(filepath.Join(n.cache, "*", "*", "objects", "tmp_*", "tmp_pack_*"))
		return len(found) > 0
	})
	_, _ = n.Process.Kill(), n.Wait()
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Since(start) > time.Minute {
			t.Fatal("still waiting for " + what)
		}
	}
}

func (n *testNode) healthStatus(t *testing.T) int {
	t.Helper()
	response, err := http.Get(n.url + "healthz")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	return response.StatusCode
}

func (c *testCluster) testOutages(t *testing.T) {
	c.run(t, "create", "load")
	ctx, stop := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop()
	var pushes [3]atomic.Int32
	var acknowledged [3][]string
	var wiping atomic.Bool
	for i, n := range c.nodes {
		p := newPusher(t, fmt.Sprint(i))
		wg.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
				id, err := p.push(t.Context(), n.url+"load", fmt.Sprint("refs/heads/", i), nil)
				if err == nil {
					acknowledged[i] = append(acknowledged[i], id.String())
					pushes[i].Add(1)
				} else if !wiping.Load() && !strings.Contains(err.Error(), wire.ErrUnavailable.Error()) {
					t.Errorf("node %d: %v", i, err)
				}
			}
		})
	}
	recovers := func() {
		t.Helper()
		for i := range pushes {
			before := pushes[i].Load()
			await(t, "pushes", func() bool { return pushes[i].Load() >= before+2 })
		}
	}
	work := gittest.Init(t)
	work.Commit(map[string]string{"file": "content"})
	for _, server := range []interface {
		Stop()
		Restart()
	}{c.pg, c.s3} {
		recovers()
		server.Stop()
		if _, err := work.Try(nil, "push", c.nodes[0].url+"load", "main"); err == nil || !strings.Contains(err.Error(), wire.ErrUnavailable.Error()) {
			t.Errorf("without %T: %v", server, err)
		}
		if got := c.nodes[1].healthStatus(t); got != http.StatusServiceUnavailable {
			t.Errorf("without %T, /healthz answers %d", server, got)
		}
		server.Restart()
		await(t, "health", func() bool { return c.nodes[1].healthStatus(t) == http.StatusOK })
	}
	recovers()
	wiping.Store(true) // A push that is on its way in fails.
	for _, n := range c.nodes {
		await(t, "an empty cache", func() bool { return os.RemoveAll(n.cache) == nil })
	}
	recovers()
	stop()
	wg.Wait()
	for _, n := range c.nodes {
		history := n.mirror(t, "load").Git("rev-list", "--all")
		for _, id := range append(append(acknowledged[0], acknowledged[1]...), acknowledged[2]...) {
			if !strings.Contains(history, id) {
				t.Errorf("%s was acknowledged, and is lost", id)
			}
		}
	}
	// No gc may be halfway when the keys are counted.
	for _, n := range c.nodes {
		_ = n.Process.Signal(os.Interrupt)
		if state, err := n.Process.Wait(); err != nil || !state.Success() {
			t.Errorf("a node ended with %v, %v", state, err)
		}
	}
}
