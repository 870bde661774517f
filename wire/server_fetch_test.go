package wire_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/wire"
)

// servedWays runs a test for both kinds of transport and each version, with
// flags for "git clone" that make the clone go on using that version.
func servedWays(t *testing.T, s *served, test func(t *testing.T, url string, flags ...string)) {
	for _, way := range []struct{ name, url, version string }{
		{"http-v2", s.url, "2"}, {"http-v0", s.url, "0"}, {"git-v2", s.gitURL, "2"}, {"git-v1", s.gitURL, "1"},
	} {
		t.Run(way.name, func(t *testing.T) {
			t.Parallel()
			test(t, way.url, "--bare", "-c", "protocol.version="+way.version)
		})
	}
}

func TestServerClonesAsGitDoes(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil)
	s.config("uploadpack.allowFilter=true")
	sparse := s.bare.Literally("blob", "/src/\n")
	for _, flags := range []string{
		"", "--depth=1", "--depth=7 --no-single-branch", "--shallow-since=1702600000", "--shallow-exclude=v13",
		"--filter=blob:limit=1k", "--filter=combine:blob:none+tree:2", "--filter=sparse:oid=" + sparse,
	} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			want := gittest.Clone(t, "file://"+s.bare.Dir, append(strings.Fields(flags), "--bare")...)
			for url, version := range map[string]string{s.url: "2", s.gitURL: "0"} {
				servedSame(t, gittest.Clone(t, url, append(strings.Fields(flags), "--bare", "-c", "protocol.version="+version)...), want)
			}
		})
	}
}

func TestServerDeepensAsGitDoes(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil)
	steps := []string{"--deepen=2", "--depth=12", "--shallow-exclude=v13", "--unshallow"}
	var want []string
	stock := gittest.Clone(t, "file://"+s.bare.Dir, "--bare", "--depth=1")
	for _, step := range steps {
		stock.Git("fetch", "-q", step, "origin", "main")
		want = append(want, stock.Git("rev-list", "main"))
	}
	servedWays(t, s, func(t *testing.T, url string, flags ...string) {
		clone := gittest.Clone(t, url, append(flags, "--depth=1")...)
		for i, step := range steps {
			clone.Git("fetch", "-q", step, "origin", "main")
			if got := clone.Git("rev-list", "main"); got != want[i] {
				t.Fatalf("after %s:\n%s\nwant\n%s", step, got, want[i])
			}
		}
		clone.Fsck()
	})
}

func TestServerNegotiatesWithADivergedClient(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil, "--object-format=sha256")
	diverged := s.work.Bare()
	var script strings.Builder
	for n := range 100 { // Several rounds, and enough for git to gzip a request.
		fmt.Fprintf(&script, "commit refs/heads/own\ncommitter T <t@example.test> %d +0000\ndata 0\n", 1800000000+n)
	}
	diverged.Pipe([]byte(script.String()), "fast-import", "--quiet")
	tip := s.work.Commit(map[string]string{"new": "new\n"})
	s.work.Git("tag", "-am", "new", "new")
	s.work.Git("push", "-q", s.bare.Dir, "main", "new")

	servedWays(t, s, func(t *testing.T, url string, flags ...string) {
		clone := gittest.Clone(t, diverged.Dir, flags...)
		out, _ := servedRun(clone, "fetch", "--progress", url, "main:main")
		servedContains(t, out, "Total 4 objects", "[new tag]")
		if got := clone.Git("rev-parse", "new^{}"); got != tip {
			t.Errorf("got %s, want %s", got, tip)
		}
		clone.Fsck()
	})
}

func TestServerServesAShallowRepositoryAndLazyFetches(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil)
	s.work.Git("clone", "-q", "--bare", "--depth=3", "file://"+s.bare.Dir, s.root+"/s.git")
	want := gittest.Clone(t, "file://"+s.root+"/s.git", "--bare")
	servedWays(t, s, func(t *testing.T, url string, flags ...string) {
		servedSame(t, gittest.Clone(t, strings.Replace(url, "r.git", "s.git", 1), flags...), want)
		partial := gittest.Clone(t, url, append(flags, "--filter=tree:0")...)
		if partial.Git("cat-file", "blob", "side:a.txt") != s.bare.Git("cat-file", "blob", "side:a.txt") {
			t.Error("the lazily fetched blob differs")
		}
	})
}

func TestServerListsRefsAsGitDoes(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil)
	s.work.Git("tag", "-am", "nested", "nested", "v5")
	s.work.Git("push", "-q", s.bare.Dir, "nested", "main:refs/pull/1/head", "main:refs/pull/open/2", "main:refs/pulled/3")
	s.bare.Git("symbolic-ref", "refs/remotes/o/HEAD", "refs/heads/side")
	s.config("transfer.hideRefs=refs/pull/", "uploadpack.hideRefs=!refs/pull/open", "receive.hideRefs=refs/tags")
	many := []string{"ref-prefix refs/heads/s"}
	for n := range 100 {
		many = append(many, fmt.Sprint("ref-prefix refs/tags/v", n+2))
	}
	requests := []string{
		servedPackets("command=ls-refs", "0000"), servedCommand("ls-refs", "peel", "symrefs", "unborn"), servedCommand("ls-refs", many...),
		servedCommand("ls-refs", "ref-prefix refs/tags/v1", "ref-prefix H", "ref-prefix refs/tags/v", "ref-prefix main", "ref-prefix refs/pu"),
		servedCommand("ls-refs", "ref-prefix re"),
	}
	for _, head := range []string{"main", "unborn"} {
		s.bare.Git("symbolic-ref", "HEAD", "refs/heads/"+head)
		for _, request := range requests {
			if got, want := s.post("upload-pack", request), s.stock("2", request); got != want {
				t.Errorf("%.200q:\n%s\nwant\n%s", request, got, want)
			}
		}
		list := func(url string) string { return s.work.Git("-c", "protocol.version=0", "ls-remote", url) }
		if got, want := list(s.url), list(s.bare.Dir); got != want {
			t.Errorf("version 0:\n%s\nwant\n%s", got, want)
		}
	}
}

func TestServerAcknowledgesAsGitDoes(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil)
	want, have, unknown := "want "+s.rev("main"), "have "+s.rev("side"), "have "+strings.Repeat("a", 40)
	beforePack := func(reply string) string {
		reply, _, _ = strings.Cut(reply, "PACK")
		return reply
	}
	for _, caps := range []string{"", " multi_ack", " multi_ack_detailed", " multi_ack_detailed no-done"} {
		for _, round := range [][]string{{unknown, "0000"}, {have, "0000"}, {"done"}, {have, "done"}} {
			request := servedPackets(want+caps, "0000") + servedPackets(round...)
			_, got := servedDo(t, "POST", s.url+"/git-upload-pack", request, "Content-Type", "application/x-git-upload-pack-request")
			if want := s.stock("0", request); beforePack(got) != beforePack(want) || strings.Contains(got, "PACK") != strings.Contains(want, "PACK") {
				t.Errorf("%q:\n%.300q\nwant\n%.300q", request, got, want)
			}
		}
	}
	for _, args := range [][]string{{want, unknown}, {have, "wait-for-done"}, {want, have, "wait-for-done"}} {
		request := servedCommand("fetch", args...)
		if got, want := s.post("upload-pack", request), s.stock("2", request); got != want {
			t.Errorf("%q:\n%.300q\nwant\n%.300q", request, got, want)
		}
	}
}

func TestServerSendsAPlainPackToAPlainClient(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil)
	_, reply := servedDo(t, "POST", s.url+"/git-upload-pack", servedPackets("want "+s.rev("main"), "0000", "done"),
		"Content-Type", "application/x-git-upload-pack-request")
	clone := gittest.Init(t, "--bare")
	clone.Pipe([]byte(strings.TrimPrefix(reply, "0008NAK\n")), "index-pack", "--stdin", "--strict")
	clone.Git("rev-list", "--objects", s.rev("main"))
}

func TestServerCommands(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil)
	s.config("bundle.version=1", "bundle.One.uri=https://cdn.example.test/1.bundle", "transfer.advertiseSID=true")
	blob, absent := s.rev("main:link"), strings.Repeat("a", 40)

	_, caps := servedDo(t, "GET", s.url+"/info/refs?service=git-upload-pack", "", "Git-Protocol", "version=2")
	servedContains(t, caps, "000eversion 2\n", "bundle-uri\n", "session-id=", "filter ref-in-want sideband-all", "object-info\n")
	for request, want := range map[string]string{
		servedCommand("object-info", "size", "oid "+blob, "oid "+absent): servedPackets("size", blob+" 5", absent+" ", "0000"),
		servedCommand("bundle-uri"):                                      servedPackets("bundle.version=1", "bundle.One.uri=https://cdn.example.test/1.bundle", "0000"),
	} {
		if got := s.post("upload-pack", request); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	side := s.rev("side")
	servedContains(t, s.post("upload-pack", servedCommand("fetch", "want-ref refs/heads/side", "deepen 1", "sideband-all", "done")),
		servedPackets("\x01shallow-info", "\x01shallow "+side, "0001", "\x01wanted-refs", "\x01"+side+" refs/heads/side", "0001", "\x01packfile"))

	s.work.Git("ls-remote", "--server-option=trace", s.url)
	s.await(1, func(r wire.Record) bool {
		return r.Command == "ls-refs" && slices.Equal(r.Request.ServerOptions, []string{"trace"}) &&
			strings.HasPrefix(r.Request.Agent, "git/2") && r.Request.Repo == "r.git" && r.BytesIn > 0 && r.BytesOut > 0
	})
}

func TestServerHonoursUploadPackConfig(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil)
	want := "want " + s.rev("main")
	for _, c := range []struct{ setting, request, saying string }{
		{"uploadpackfilter.tree.maxDepth=1", servedCommand("fetch", want, "filter combine:blob:none+tree:2"), "max depth 1"},
		{"uploadpackfilter.allow=false", servedCommand("fetch", want, "filter blob:none"), "filter 'blob:none' is turned off"},
		{"uploadpackfilter.blob:none.allow=true", servedCommand("fetch", want, "filter blob:none"), "packfile\n"},
		{"uploadpack.allowFilter=false", servedCommand("fetch", want, "filter blob:none"), "filtering is turned off"},
		{"uploadpack.allowRefInWant=false", servedCommand("fetch", "want-ref HEAD"), "ref-in-want is turned off"},
		{"uploadpack.allowSidebandAll=perhaps", servedCommand("fetch", want, "sideband-all"), "perhaps"},
		{"transfer.advertiseObjectInfo=false", servedCommand("object-info"), "object-info is turned off"},
		{"http.uploadPack=false", servedCommand("ls-refs"), "http.uploadPack is false"},
	} {
		s.config(c.setting)
		servedContains(t, s.post("upload-pack", c.request), c.saying)
	}

	fetch := []string{"-c", "protocol.version=0", "fetch", s.gitURL, s.rev("main~2")}
	s.config("uploadpack.allowAnySHA1InWant=false", "uploadpack.allowTipSHA1InWant=true")
	servedFails(t, gittest.Init(t), "not our ref", fetch...)
	s.config("uploadpack.allowReachableSHA1InWant=true")
	gittest.Init(t).Git(fetch...)
}
