package sshserver

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/crypto/ssh"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func key(seed byte) (ed25519.PrivateKey, ssh.Signer) {
	private := ed25519.NewKeyFromSeed(gittest.Noise(seed, ed25519.SeedSize))
	signer, _ := ssh.NewSignerFromKey(private)
	return private, signer
}

const hostSeed, writerSeed, readerSeed, strangerSeed = 0, 1, 2, 3

// start serves an empty directory and returns the address.
func start(t *testing.T, git *wire.Server, timeout time.Duration) string {
	dir, err := wire.OpenDir(t.Context(), t.TempDir(), nil)
	if err != nil {
		t.Fatal(err)
	}
	git.Repos, git.Create = dir, dir.Create
	git.Authorize = func(_ context.Context, req *wire.Request) error {
		if req.Push && req.User != "writer" {
			return fmt.Errorf("%w to %s", wire.ErrForbidden, req.User)
		}
		return nil
	}
	_, host := key(hostSeed)
	server := &Server{Git: git, HostKeys: []ssh.Signer{host}, Timeout: timeout}
	server.Authenticate = func(_ context.Context, _ string, offered ssh.PublicKey) (string, error) {
		for seed, user := range map[byte]string{writerSeed: "writer", readerSeed: "reader"} {
			if _, known := key(seed); bytes.Equal(known.PublicKey().Marshal(), offered.Marshal()) {
				return user, nil
			}
		}
		return "", errors.New("unknown key")
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	done := make(chan error)
	go func() { done <- server.Serve(t.Context(), l) }()
	t.Cleanup(func() {
		if err := errors.Join(<-done, dir.Close()); err != nil {
			t.Error(err)
		}
	})
	return l.Addr().String()
}

// sshAs returns the setting that makes git run ssh with one key, and trust the server's.
func sshAs(t *testing.T, seed byte) string {
	gittest.Need(t, "ssh")
	private, _ := key(seed)
	_, host := key(hostSeed)
	block, err := ssh.MarshalPrivateKey(private, "")
	if err != nil {
		t.Fatal(err)
	}
	home := gittest.At(t, t.TempDir())
	home.Write("hosts", "test "+string(ssh.MarshalAuthorizedKey(host.PublicKey())))
	if err := os.WriteFile(home.Path("key"), pem.EncodeToMemory(block), 0o600); err != nil {
		t.Fatal(err)
	}
	return fmt.Sprintf("core.sshCommand=ssh -F none -i %s -o UserKnownHostsFile=%s -o HostKeyAlias=test "+
		"-o IdentityAgent=none -o BatchMode=yes -o KexAlgorithms=curve25519-sha256", home.Path("key"), home.Path("hosts"))
}

func TestGitOverOpenSSH(t *testing.T) {
	listed := make(chan bool, 10)
	url := "ssh://git@" + start(t, &wire.Server{Record: func(_ context.Context, r wire.Record) {
		if r.Command == "ls-refs" {
			listed <- true
		}
	}}, 0) + "/it's here!.git"
	work := gittest.History(t)
	work.Commit(map[string]string{"large": string(gittest.Noise(1, 3<<20))}) // More than a channel's window.
	work.Git("-c", sshAs(t, writerSeed), "push", "-q", "--mirror", url)
	for _, version := range []string{"0", "1", "2"} {
		clone := gittest.Clone(t, url, "--bare", "-c", sshAs(t, readerSeed), "-c", "protocol.version="+version)
		if clone.Fsck(); clone.Refs() != work.Refs() {
			t.Errorf("version %s got\n%s", version, clone.Refs())
		}
	}
	if len(listed) != 1 {
		t.Errorf("%d clones spoke version 2", len(listed))
	}
	for saying, args := range map[string][]string{
		"access denied to reader": {"-c", sshAs(t, readerSeed), "push", url, "main:other"},
		"Permission denied":       {"-c", sshAs(t, strangerSeed), "ls-remote", url},
		"has no shell":            {"-c", sshAs(t, writerSeed), "ls-remote", "--upload-pack=cat", url},
	} {
		if _, err := work.Try(nil, args...); err == nil || !strings.Contains(err.Error(), saying) {
			t.Errorf("want %q, got %v", saying, err)
		}
	}
}

func TestIdleClientsAreDropped(t *testing.T) {
	failed := make(chan error, 1)
	address := start(t, &wire.Server{Limits: wire.Limits{Idle: 50 * time.Millisecond}, Record: func(_ context.Context, r wire.Record) {
		if r.Err != nil {
			failed <- r.Err
		}
	}}, 5*time.Second) // The handshake must fit in it.
	silent, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()

	_, host := key(hostSeed)
	_, writer := key(writerSeed)
	client, err := ssh.Dial("tcp", address, &ssh.ClientConfig{Auth: []ssh.AuthMethod{ssh.PublicKeys(writer)}, HostKeyCallback: ssh.FixedHostKey(host.PublicKey())})
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	_, _, err = client.OpenChannel("direct-tcpip", nil)
	errtest.Says(t, err, "only git is served")
	session, err := client.NewSession()
	if err != nil {
		t.Fatal(err)
	}
	if _, err := session.StdinPipe(); err != nil {
		t.Fatal(err)
	}
	if err := session.Start("git-receive-pack 'new.git'"); err != nil {
		t.Fatal(err)
	}
	if err := <-failed; !strings.Contains(err.Error(), "limit Idle") {
		t.Error(err)
	}
	// These return only when the server hangs up.
	_ = client.Wait()
	_, _ = io.Copy(io.Discard, silent)
}

func TestShutdownWaitsForNoIdleClient(t *testing.T) {
	_, host := key(hostSeed)
	server := &Server{Git: new(wire.Server), HostKeys: []ssh.Signer{host}, Timeout: time.Hour,
		Authenticate: func(context.Context, string, ssh.PublicKey) (string, error) { return "anyone", nil }}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	done := make(chan error, 1)
	go func() { done <- server.Serve(t.Context(), l) }()
	client, err := ssh.Dial("tcp", l.Addr().String(), &ssh.ClientConfig{Auth: []ssh.AuthMethod{ssh.PublicKeys(host)}, HostKeyCallback: ssh.FixedHostKey(host.PublicKey())})
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	l.Close()
	select {
	case err = <-done:
	case <-time.After(time.Minute):
		err = errors.New("the server is still waiting")
	}
	if err != nil {
		t.Error(err)
	}
}

func FuzzParseCommand(f *testing.F) {
	f.Add("a b/it's!.git")
	f.Add(`'\`)
	f.Fuzz(func(t *testing.T, path string) {
		_, _, _ = parseCommand("git upload-pack " + path)
		quoted := "'" + strings.NewReplacer("'", `'\''`, "!", `'\!'`).Replace(path) + "'"
		if repo, push, err := parseCommand("git-receive-pack " + quoted); repo != path || !push || err != nil {
			t.Errorf("%s: got %q, %v, %v", quoted, repo, push, err)
		}
	})
}
