package wire_test

import (
	"bytes"
	"crypto/sha1"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// fuzzed is a history of two commits, and the pushes that bring each.
type fuzzed struct {
	first, second     string
	commands, content [2][]byte
}

func newFuzzed(f *testing.F) (h fuzzed) {
	git, text := gittest.Init(f), strings.Repeat("a line that makes a good delta\n", 9)
	h.first = git.Commit(map[string]string{"a": text, "d/b": "b"})
	h.second = git.Commit(map[string]string{"a": text + "more\n"})
	for i, push := range [][3]string{{strings.Repeat("0", 40), h.first, ""}, {h.first, h.second, "^" + h.first + "\n"}} {
		h.commands[i] = []byte(servedPackets(push[0]+" "+push[1]+" refs/heads/main\x00report-status side-band-64k atomic push-options", "0000", "option", "0000"))
		// Stored, not deflated, so that a change to the pack is a change to an object.
		pack := git.Pipe([]byte(push[1]+"\n"+push[2]), "pack-objects", "-q", "--revs", "--thin", "--stdout", "--compression=0")
		h.content[i] = pack[:len(pack)-sha1.Size]
	}
	return h
}

// serve returns the server of a new repository in memory that has had so many of the pushes.
func (h fuzzed) serve(t testing.TB, pushes int) (*wire.Server, *storage.Repository) {
	repo, err := storage.InitMemory(t.Context(), nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { repo.Close() })
	server := &wire.Server{Repos: wire.Single(repo), Authorize: servedAllow}
	for i := range pushes {
		if err := fuzzedPush(t, server, h.commands[i], h.content[i]); err != nil {
			t.Fatal(err)
		}
	}
	return server, repo
}

func fuzzedPush(t testing.TB, server *wire.Server, commands, pack []byte) error {
	sum := sha1.Sum(pack)
	return fuzzedAsk(t, server, &wire.Request{Push: true}, slices.Concat(commands, pack, sum[:]))
}

// fuzzedAsk ends the test on a panic, which the server turns into an error.
func fuzzedAsk(t testing.TB, server *wire.Server, req *wire.Request, input []byte) error {
	err := server.ServeStream(t.Context(), req, bytes.NewReader(input), io.Discard)
	if err != nil && strings.HasPrefix(err.Error(), "panic") {
		t.Fatal(err)
	}
	return err
}

// fuzzedFrames frames each line, so that a mutation need not keep a length right.
func fuzzedFrames(lines string) []byte { return []byte(servedPackets(strings.Split(lines, "\n")...)) }

func FuzzUploadPack(f *testing.F) {
	h := newFuzzed(f)
	want, have := "want "+h.second, "have "+h.first
	for _, lines := range []string{
		"command=ls-refs\nagent=x\n0001\npeel\nsymrefs\nunborn\nref-prefix refs/\n0000",
		"command=object-info\n0001\nsize\noid " + h.first + "\n0000\ncommand=bundle-uri\n0001\n0000",
		"command=fetch\n0001\nthin-pack\nofs-delta\ninclude-tag\nsideband-all\nwait-for-done\n" + want + "\n" + have + "\n0000",
		"command=fetch\n0001\nwant-ref refs/heads/main\nshallow " + h.second + "\ndeepen 1\ndeepen-relative\npackfile-uris https\ndone\n0000",
		"command=fetch\n0001\n" + want + "\ndeepen-since 5\ndeepen-not main\nfilter combine:tree:2+blob:limit=1k+sparse:oid=main:a\ndone\n0000",
		want + " multi_ack_detailed no-done side-band-64k thin-pack filter\ndeepen 2\nfilter object:type=blob\n0000\n" + have + "\n0000\ndone",
	} {
		f.Add(lines, false)
	}
	server, _ := h.serve(f, 2)
	f.Fuzz(func(t *testing.T, lines string, stateless bool) {
		req := &wire.Request{Stateless: stateless}
		if strings.HasPrefix(lines, "command") {
			req.Protocol = "version=2"
		}
		_ = fuzzedAsk(t, server, req, fuzzedFrames(lines))
	})
}

// Whatever is pushed, each ref is left with all that it needs.
func FuzzReceivePack(f *testing.F) {
	h := newFuzzed(f)
	zero := strings.Repeat("0", 40)
	f.Add(h.first+" "+h.second+" refs/heads/main\x00report-status-v2 side-band-64k push-options\n0000\noption\n0000", h.content[1])
	f.Add("shallow "+h.first+"\n"+zero+" "+h.second+" refs/tags/a\x00atomic quiet\n"+h.first+" "+zero+" refs/heads/main\n0000", h.content[1])
	f.Fuzz(func(t *testing.T, lines string, pack []byte) {
		server, repo := h.serve(t, 1)
		_ = fuzzedPush(t, server, fuzzedFrames(lines), pack)
		var tips []object.ID
		for ref, err := range repo.Refs(t.Context(), "") {
			if tips = append(tips, ref.ID); err != nil {
				t.Fatal(err)
			}
		}
		plan, err := repo.PlanPack(t.Context(), &storage.PackRequest{Wants: tips})
		if err == nil {
			defer plan.Close()
			_, err = plan.Write(t.Context(), io.Discard)
		}
		if err != nil {
			t.Error(err)
		}
	})
}
