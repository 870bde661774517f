package wire_test

import (
	"bytes"
	"compress/zlib"
	"context"
	"crypto/sha1"
	"encoding/binary"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// tenants is a server on which each user may use only the repositories in the
// folder of their name. All share one ODB, one delta cache and one reply cache.
// The embedded served speaks as "guest", to guest/r.git.
type tenants struct {
	*served
	owner   *served           // Speaks as "owner", to owner/r.git.
	secrets map[string]string // The ids of the owner's objects.
	own     string            // The guest's commit.
}

const secretWord = "swordfish"

// tenantHistory gives two users histories of the same shape, so that their packs are laid out alike.
func tenantHistory(t *testing.T, word string) *gittest.Repo {
	work, text := gittest.Init(t), strings.Repeat("the word is "+word+"\n", 50)
	work.Commit(map[string]string{".gitattributes": "*.jpg odb=media\n", "notes": text, "a.jpg": word + " in a picture", "rules": "* odb=" + word})
	work.Commit(map[string]string{"notes": text + "and more\n"})
	return work
}

// newTenants makes both repositories. If forked, the guest's starts as a fork
// without refs, so it holds the owner's packs and shares its ODB namespace.
func newTenants(t *testing.T, forked bool) *tenants {
	server := &wire.Server{Bundles: true, Links: wire.Links{MinSize: 1}, Authorize: func(_ context.Context, req *wire.Request) error {
		if req.HTTP != nil {
			req.User, _, _ = req.HTTP.BasicAuth()
		} else {
			req.User = "guest"
		}
		if req.User == "" {
			return wire.ErrUnauthorized
		} else if !strings.HasPrefix(req.Repo, req.User+"/") {
			return wire.ErrForbidden
		}
		return nil
	}}
	s := newServed(t, server, &wire.DirOptions{NoGC: true, ODBs: []wire.DirODB{{Name: "media", URL: "dir:" + t.TempDir()}}})
	as := func(user string) string { return strings.Replace(s.base, "//", "//"+user+":x@", 1) }
	x := &tenants{served: s, owner: &served{t: t, url: as("owner") + "/owner/r.git", work: tenantHistory(t, secretWord)}, secrets: map[string]string{}}
	s.base, s.work = as("guest"), tenantHistory(t, "halibut!!")
	s.url, s.bare, x.own = s.base+"/guest/r.git", gittest.At(t, filepath.Join(s.root, "guest", "r.git")), s.work.Git("rev-parse", "main")
	x.owner.work.Git("push", "-q", x.owner.url, "main")
	if forked {
		fork, err := x.open("owner/r.git").Fork(t.Context(), s.bare.Dir, &storage.ForkOptions{Prefixes: []string{"refs/public/"}})
		if err != nil {
			t.Fatal(err)
		}
		fork.Close()
	}
	s.work.Git("push", "-q", s.url, "main")
	for kind, rev := range map[string]string{"commit": "main", "tree": "main^{tree}", "blob": "main:notes", "external blob": "main:a.jpg", "rules": "main:rules"} {
		x.secrets[kind] = x.owner.work.Git("rev-parse", rev)
	}
	// Whatever can be cached, is.
	servedSame(t, gittest.Clone(t, x.owner.url, "--bare"), x.owner.work)
	return x
}

// packEntry is an object of the kind that a pack calls it.
type packEntry struct {
	kind          byte
	base, content string
}

// push sends one object, and points a new ref at id.
func (x *tenants) push(ref, id string, kind byte, base, content string) string {
	return x.pushAll(nil, ref, id, packEntry{kind, base, content})
}

// pushAll is push for any entries, after some lines such as "shallow ID".
func (x *tenants) pushAll(lines []string, ref, id string, entries ...packEntry) string {
	pack := bytes.NewBuffer(binary.BigEndian.AppendUint32([]byte("PACK\x00\x00\x00\x02"), uint32(len(entries))))
	for _, e := range entries {
		pack.Write(binary.AppendUvarint([]byte{0x80 | e.kind<<4 | byte(len(e.content)&15)}, uint64(len(e.content)>>4)))
		pack.WriteString(e.base)
		z := zlib.NewWriter(pack)
		_, _ = z.Write([]byte(e.content))
		z.Close()
	}
	sum := sha1.Sum(pack.Bytes())
	lines = append(lines, strings.Repeat("0", 40)+" "+id+" "+ref+"\x00report-status side-band-64k quiet odb=media", "0000")
	return x.post("receive-pack", servedPackets(lines...)+pack.String()+string(sum[:]))
}

func rawID(hex string) string {
	id, _ := object.ParseID(hex)
	return string(id.Bytes())
}

func hashOf(t object.Type, content string) string {
	id, _ := object.SHA1.Hash(t, []byte(content))
	return id.String()
}

func TestTenantsLearnNothingFromIDs(t *testing.T) {
	t.Parallel()
	t.Run("apart", func(t *testing.T) { probeIDs(t, newTenants(t, false)) })
	t.Run("forked", func(t *testing.T) { probeIDs(t, newTenants(t, true)) })
}

// probeIDs checks that the owner's ids get the same replies as one that is nowhere.
func probeIDs(t *testing.T, x *tenants) {
	want, tree, absent := "want "+x.own, x.work.Git("rev-parse", "main^{tree}"), strings.Repeat("a", 40)
	fetch := func(args ...string) string {
		return x.post("upload-pack", servedCommand("fetch", append(args, "no-progress")...))
	}
	naming := func(t object.Type, content string) string {
		id := hashOf(t, content)
		return strings.ReplaceAll(x.push("refs/tags/probe", id, byte(t), "", content), id, "PROBE")
	}
	const signed = "\nauthor A <a@b> 1 +0000\ncommitter A <a@b> 1 +0000\n\n"
	for name, c := range map[string]struct {
		saying string
		ask    func(id string) string
	}{
		"want":        {"not our ref", func(id string) string { return fetch("want "+id, "done") }},
		"want a link": {"not our ref", func(id string) string { return fetch("want "+id, "packfile-uris http", "odb media", "done") }},
		"have":        {"NAK", func(id string) string { return fetch(want, "have "+id) }},
		"thin pack":   {"PACK", func(id string) string { return fetch(want, "have "+id, "thin-pack", "done") }},
		"shallow":     {"PACK", func(id string) string { return fetch(want, "shallow "+id, "deepen 2147483647", "done") }},
		"sparse":      {"sparse", func(id string) string { return fetch(want, "filter sparse:oid="+id, "done") }},
		"size":        {"ID \n", func(id string) string { return x.post("upload-pack", servedCommand("object-info", "size", "oid "+id)) }},
		"ref":         {"ng refs/tags/probe", func(id string) string { return x.push("refs/tags/probe", id, byte(object.TypeBlob), "", "x") }},
		"tree entry":  {"ng refs/tags/probe", func(id string) string { return naming(object.TypeTree, "100644 b.jpg\x00"+rawID(id)) }},
		"subtree":     {"ng refs/tags/probe", func(id string) string { return naming(object.TypeTree, "40000 d\x00"+rawID(id)) }},
		"parent": {"ng refs/tags/probe", func(id string) string {
			return naming(object.TypeCommit, "tree "+tree+"\nparent "+id+signed)
		}},
		"shallow parent": {"shallow update not allowed", func(id string) string {
			commit := "tree " + tree + "\nparent " + id + signed
			tip := hashOf(object.TypeCommit, commit)
			return x.pushAll([]string{"shallow " + tip, "shallow " + id}, "refs/tags/probe", tip, packEntry{byte(object.TypeCommit), "", commit})
		}},
		"rules of a commit without a ref": {"ok refs/tags/spare", func(id string) string {
			defer x.bare.Git("update-ref", "-d", "refs/tags/spare")
			entries := "100644 .gitattributes\x00" + rawID(id) + "100644 b\x00" + rawID(hashOf(object.TypeBlob, id))
			return x.pushAll(nil, "refs/tags/spare", x.own, packEntry{byte(object.TypeBlob), "", id}, packEntry{byte(object.TypeTree), "", entries},
				packEntry{byte(object.TypeCommit), "", "tree " + hashOf(object.TypeTree, entries) + signed})
		}},
		"tag": {"ng refs/tags/probe", func(id string) string {
			return naming(object.TypeTag, "object "+id+"\ntype blob\ntag t\ntagger A <a@b> 1 +0000\n\n")
		}},
		"thin base": {"ng refs/tags/probe", func(id string) string {
			size := byte(len(secretWord + " in a picture"))
			return x.push("refs/tags/probe", hashOf(object.TypeBlob, secretWord), 7, rawID(id), string([]byte{size, 9, 0x90, 9}))
		}},
	} {
		nowhere := strings.ReplaceAll(c.ask(absent), absent, "ID")
		servedContains(t, nowhere, c.saying)
		for kind, id := range x.secrets {
			if got := strings.ReplaceAll(c.ask(id), id, "ID"); got != nowhere {
				t.Errorf("%s of the owner's %s: %.300q, but for an absent id %.300q", name, kind, got, nowhere)
			}
		}
	}
	// The owner's own requests show that the probes can succeed.
	asOwner := &tenants{served: x.owner}
	size := byte(len(secretWord + " in a picture"))
	servedContains(t, asOwner.push("refs/tags/probe", hashOf(object.TypeBlob, secretWord), 7, rawID(x.secrets["external blob"]), string([]byte{size, 9, 0x90, 9})), "ok refs/tags/probe")

	// Its deltas lie where the owner's do, whose bases are in the cache.
	servedSame(t, gittest.Clone(t, x.url, "--bare", "--depth=9"), x.work)
}

func TestTenantsStayInTheirFolders(t *testing.T) {
	t.Parallel()
	x := newTenants(t, false)
	daemon := strings.TrimSuffix(x.gitURL, "/r.git")
	for _, name := range []string{
		"owner/r.git", "/owner/r.git", "guest/../owner/r.git", "guest/%2e%2e/owner/r.git", "guest/..%2fowner%2fr.git", "guest/%252e%252e/owner/r.git",
		"guest/..%5cowner%5cr.git", "guest//../owner/r.git", "guest/r.git/../../owner/r.git", "guest/r.git%00/../../owner/r.git", "guest/" + x.root + "/owner/r.git",
		"guest/r.git/info/refs/../../../../owner/r.git", "~owner/r.git",
	} {
		for _, tail := range []string{"/info/refs?service=git-upload-pack", "/bundles/main.bundle", "/refs/heads/main", "/config"} {
			if status, reply := servedDo(t, "GET", x.base+"/"+name+tail, ""); status/100 != 4 {
				t.Errorf("%s%s: %d %.100q", name, tail, status, reply)
			}
		}
		servedFails(t, x.work, "remote error", "ls-remote", daemon+"/"+name)
	}
	servedContains(t, x.work.Git("ls-remote", daemon+"/guest/r.git"), x.own)

	// A ref is a file, so its name must not be that of one which leads elsewhere.
	for _, ref := range []string{"commondir", "objects/info/alternates", ".git", "refs/../commondir", "refs/heads/../../../../owner/r.git/refs/heads/x"} {
		servedContains(t, x.push(ref, x.own, byte(object.TypeBlob), "", "x"), "ng "+ref)
	}
	for _, ref := range []string{"HEAD", "objects/x", "refs/x"} {
		servedContains(t, x.push("refs/tags/inner/"+ref, x.own, byte(object.TypeBlob), "", "x"), "ok refs/")
	}
	servedFails(t, x.work, "repository not found", "ls-remote", x.url+"/refs/tags/inner")

	// A symbolic link in a tree is only ever text, even where rules are looked for.
	x.put("owner/rules", "* odb="+secretWord+"\n")
	for _, target := range []string{filepath.Join(x.root, "owner", "rules"), "../../owner/rules"} {
		os.Remove(x.work.Path(".gitattributes"))
		if err := os.Symlink(target, x.work.Path(".gitattributes")); err != nil {
			t.Skip(err)
		}
		x.work.Commit(nil)
		x.work.Git("push", "-q", x.url, "main")
		repo := x.open("guest/r.git")
		files, err := repo.FS(t.Context(), "main")
		if err != nil {
			t.Fatal(err)
		} else if _, err := files.Open(".gitattributes"); !os.IsNotExist(err) {
			t.Errorf("opening a link to %s: %v", target, err)
		}
		var archive bytes.Buffer
		if err := repo.Archive(t.Context(), &archive, "main", nil); err != nil || strings.Contains(archive.String(), secretWord) {
			t.Errorf("the archive followed the link, or failed: %v", err)
		}
	}
}

func (x *tenants) open(name string) *storage.Repository {
	repo, release, err := x.dir.Open(x.t.Context(), &wire.Request{Repo: name})
	if err != nil {
		x.t.Fatal(err)
	}
	x.t.Cleanup(release)
	return repo
}

func TestTenantsShareNoDownloadOrReply(t *testing.T) {
	t.Parallel()
	x := newTenants(t, false)
	linkOf := func(s *served, commit string) string {
		return regexp.MustCompile(`http://\S+`).FindString(s.post("upload-pack", servedCommand("fetch", "want "+commit, "packfile-uris http", "done")))
	}
	theirs, mine := linkOf(x.owner, x.secrets["commit"]), linkOf(x.served, x.own)
	_, reply := servedDo(t, "GET", theirs, "")
	servedContains(t, reply, secretWord)
	address, _, _ := strings.Cut(theirs, "?")
	_, signature, _ := strings.Cut(mine, "?")
	for _, forged := range []string{
		address + "?" + signature, address + "?expires=99999999999&signature=",
		strings.Replace(address, "/owner/", "/guest/", 1) + "?" + signature,
		strings.Replace(address, "/owner/", "/guest/r.git/%2e%2e/%2e%2e/owner/", 1) + "?" + signature,
		strings.Replace(address, "//", "//guest:x@", 1),
	} {
		if status, reply := servedDo(t, "GET", forged, ""); status/100 != 4 || strings.Contains(reply, secretWord) {
			t.Errorf("%s: %d %.100q", forged, status, reply)
		}
	}

	// A bundle has its repository's rules, for a part and for a mere check too.
	x.owner.work.Git("push", "-q", strings.Replace(x.owner.url, "r.git", "plain.git", 1), x.owner.work.Git("commit-tree", "-m", secretWord, x.owner.work.Git("mktree"))+":refs/heads/main")
	if _, err := x.open("owner/plain.git").GC(t.Context(), &storage.GCOptions{Full: true}); err != nil {
		t.Fatal(err)
	}
	anonymous := strings.Replace(x.base, "guest:x@", "", 1)
	for base, want := range map[string]int{strings.Replace(x.base, "guest", "owner", 1): 200, x.base: 403, anonymous: 401} {
		for _, c := range [][]string{{"GET"}, {"HEAD"}, {"GET", "Range", "bytes=0-"}, {"GET", "If-None-Match", "*"}} {
			status, _ := servedDo(t, c[0], base+"/owner/plain.git/bundles/main.bundle", "", c[1:]...)
			if status != want && (want != http.StatusOK || !slices.Contains([]int{206, 304}, status)) {
				t.Errorf("%s %q: status %d, want %d", base, c, status, want)
			}
		}
	}

	// A cached reply is not for the same request elsewhere, nor for the next holder of the name.
	request := servedCommand("fetch", "want "+x.secrets["commit"], "deepen 1", "done")
	for range 2 {
		servedContains(t, x.owner.post("upload-pack", request), "PACK")
	}
	x.await(1, func(r wire.Record) bool { return r.Shared })
	servedContains(t, x.post("upload-pack", request), "not our ref")
	if err := os.Rename(filepath.Join(x.root, "owner", "r.git"), filepath.Join(x.root, "owner", "old.git")); err != nil {
		t.Fatal(err)
	}
	x.work.Git("push", "-q", x.owner.url, "main")
	servedContains(t, x.owner.post("upload-pack", request), "not our ref")
	if status, reply := servedDo(t, "GET", theirs, ""); status != http.StatusNotFound {
		t.Errorf("a link outlives its repository: %d %.100q", status, reply)
	}
}
