package wire_test

import (
	"context"
	"crypto/ed25519"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"
	"golang.org/x/crypto/ssh/knownhosts"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// roundTrip lists, clones, fetches and pushes.
func roundTrip(t *testing.T, h *host, url string, how wire.ConnectOptions) {
	t.Helper()
	var listing strings.Builder
	for ref, err := range wire.ListRefs(t.Context(), url, &wire.ListOptions{ConnectOptions: how}) {
		if err != nil {
			t.Fatal(err)
		}
		if ref.Target != "" {
			fmt.Fprintf(&listing, "ref: %s\t%s\n", ref.Target, ref.Name)
		}
		fmt.Fprintf(&listing, "%v\t%s\n", ref.ID, ref.Name)
		if !ref.Peeled.IsZero() {
			fmt.Fprintf(&listing, "%v\t%s^{}\n", ref.Peeled, ref.Name)
		}
	}
	gitSays(t, h.bare, strings.TrimSpace(listing.String()), "ls-remote", "--symref", ".")

	repo, clone := clientClone(t, url, &wire.CloneOptions{ConnectOptions: how})
	h.advance("a.txt", h.work.Git("show", "main:a.txt")+"thin\n")
	clientFetch(t, repo, &wire.FetchOptions{ConnectOptions: how})
	isCopy(t, clone, h.bare)

	h.work.Commit(map[string]string{"pushed": "x"})
	_, err := wire.Push(t.Context(), clientOpen(t, h.work, nil), url, &wire.PushOptions{ConnectOptions: how, Refspecs: []string{"main"}})
	if err != nil {
		t.Fatal(err)
	}
	isCopy(t, h.bare, h.work)
}

func TestClientTransports(t *testing.T) {
	eachVersion(t, func(t *testing.T, how wire.ConnectOptions) {
		h := newHost(t)
		roundTrip(t, h, h.url, how)
		roundTrip(t, h, "file://"+filepath.ToSlash(h.bare.Dir), how)
		h.serveOurs(t, nil)
		roundTrip(t, h, h.url, how)
		if runtime.GOOS != "windows" {
			roundTrip(t, h, gitDaemonURL(t, h.bare), how)
		}
	})
}

func TestClientSHA256(t *testing.T) {
	eachVersion(t, func(t *testing.T, how wire.ConnectOptions) {
		h := newHost(t, "--object-format=sha256")
		roundTrip(t, h, h.url, how)
		_, err := wire.Fetch(t.Context(), clientOpen(t, gittest.Init(t), nil), h.url, &wire.FetchOptions{ConnectOptions: how})
		if err == nil || !strings.Contains(err.Error(), "object format") {
			t.Errorf("a fetch across formats gave %v", err)
		}
	})
}

func TestClientSSH(t *testing.T) {
	sshd := gittest.Need(t, "/usr/sbin/sshd")
	if os.Getuid() == 0 {
		_ = os.MkdirAll("/run/sshd", 0o755) // As root, sshd insists on it.
	}
	home := gittest.At(t, t.TempDir())
	t.Setenv("HOME", home.Dir)
	t.Setenv("SSH_AUTH_SOCK", "")
	newKey := func(file string) (ed25519.PrivateKey, ssh.Signer) {
		_, key, _ := ed25519.GenerateKey(nil)
		block, _ := ssh.MarshalPrivateKey(key, "")
		if err := os.WriteFile(home.Path(file), pem.EncodeToMemory(block), 0o600); err != nil {
			t.Fatal(err)
		}
		signer, _ := ssh.NewSignerFromKey(key)
		return key, signer
	}
	_, hostKey := newKey("host")
	userSecret, userKey := newKey("user")
	// The library would rather have this kind of key, which known_hosts will not list.
	if out, err := exec.Command(gittest.Need(t, "ssh-keygen"), "-q", "-t", "ecdsa", "-N", "", "-f", home.Path("host2")).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	home.Write("authorized", string(ssh.MarshalAuthorizedKey(userKey.PublicKey())))
	home.Write("sshd_config", fmt.Sprintf("HostKey %[1]s/host\nHostKey %[1]s/host2\nAuthorizedKeysFile %[1]s/authorized\n"+
		"StrictModes no\nUsePAM no\nPasswordAuthentication no\nKbdInteractiveAuthentication no\nAcceptEnv GIT_PROTOCOL\nSetEnv HOME=%[1]s\n", home.Dir))
	address := inetd(t, func() *exec.Cmd {
		return exec.CommandContext(t.Context(), sshd, "-i", "-e", "-f", home.Path("sshd_config"))
	})

	h := newHost(t)
	odd := gittest.At(t, filepath.Join(t.TempDir(), "it's $(odd)!.git"))
	if err := os.Rename(h.bare.Dir, odd.Dir); err != nil {
		t.Fatal(err)
	}
	h.bare = odd
	url := "ssh://" + address + odd.Dir

	_ = cloneFails(t, url, nil, "not in known_hosts")
	home.Write(".ssh/known_hosts", knownhosts.Line([]string{address}, userKey.PublicKey())+"\n")
	_ = cloneFails(t, url, nil, "differs from the one at")
	home.Write(".ssh/known_hosts", knownhosts.Line([]string{address}, hostKey.PublicKey())+"\n")
	if err := cloneFails(t, url, nil, "agent"); !errors.Is(err, wire.ErrUnauthorized) {
		t.Errorf("without a key: %v", err)
	}

	roundTrip(t, h, url, wire.ConnectOptions{ProtocolV0: true, SSH: &ssh.ClientConfig{Auth: []ssh.AuthMethod{ssh.PublicKeys(userKey)}}})

	if err := os.Rename(home.Path("user"), home.Path(".ssh/id_ed25519")); err != nil {
		t.Fatal(err)
	}
	roundTrip(t, h, url, wire.ConnectOptions{ServerOptions: []string{"only in version 2"}})
	os.Remove(home.Path(".ssh/id_ed25519"))

	keys := agent.NewKeyring()
	l, err := net.Listen("unix", home.Path("agent"))
	if err := errors.Join(err, keys.Add(agent.AddedKey{PrivateKey: userSecret})); err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			_ = agent.ServeAgent(keys, conn)
			conn.Close()
		}
	}()
	t.Setenv("SSH_AUTH_SOCK", home.Path("agent"))
	_ = cloneFails(t, url+"-absent", nil, "does not appear to be a git repository")
}

func TestClientCredentials(t *testing.T) {
	t.Parallel()
	const secret, userToken = "s3cret-value", "a-token-in-the-place-of-a-user"
	h := newHost(t)
	h.intercept(func(w http.ResponseWriter, r *http.Request, backend http.Handler) {
		user, password, _ := r.BasicAuth()
		if user == "ann" && password == secret || user == userToken || r.Header.Get("Authorization") == "Bearer "+secret {
			backend.ServeHTTP(w, r)
			return
		}
		http.Error(w, "\x1b[2Jno such login: "+r.Header.Get("Authorization")+" "+password, http.StatusUnauthorized)
	})
	withUser := func(url, user string) string { return strings.Replace(url, "://", "://"+user+"@", 1) }

	_, clone := clientClone(t, withUser(h.url, "ann:"+secret), nil)
	gitSays(t, clone, h.url, "config", "remote.origin.url")
	// A search that finds nothing exits with 1. Any other failure would prove nothing.
	out, err := clone.Try(nil, "grep", "--no-index", "-l", secret)
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != 1 {
		t.Errorf("a search for the password gave %q, %v", out, err)
	}
	clientClone(t, h.url, &wire.CloneOptions{ConnectOptions: wire.ConnectOptions{Credentials: wire.Credentials{Token: secret}}})

	err = cloneFails(t, withUser(h.url, "bob:"+secret), nil, "no such login")
	if text := err.Error(); !errors.Is(err, wire.ErrUnauthorized) || strings.Contains(text, secret) || strings.Contains(text, "Ym9i") || strings.Contains(text, "\x1b") {
		t.Errorf("a wrong login gave %q", text)
	}
	if err := cloneFails(t, withUser(h.url, "ann:"+secret+"/%"), nil, "bad remote address"); strings.Contains(err.Error(), secret) {
		t.Errorf("a malformed address gave %q", err)
	}
	if printed := fmt.Sprintf("%+v", wire.ConnectOptions{Credentials: wire.Credentials{Password: secret}}); strings.Contains(printed, secret) {
		t.Errorf("printed %s", printed)
	}
	onlyPassword := wire.ConnectOptions{AskCredentials: func(_ context.Context, url string) (wire.Credentials, error) {
		if url != withUser(h.url, "ann") {
			t.Errorf("asked about %s", url)
		}
		return wire.Credentials{Password: secret}, nil
	}}
	clientClone(t, withUser(h.url, "ann"), &wire.CloneOptions{ConnectOptions: onlyPassword})
	_, clone = clientClone(t, withUser(h.url, userToken), nil)
	gitSays(t, clone, h.url, "config", "remote.origin.url")

	// The same host name with another port is another origin.
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet || r.Header.Get("X-Key") != secret {
			t.Errorf("the first server got %s with %v", r.Method, r.Header)
		}
		http.Redirect(w, r, h.url+"/info/refs?"+r.URL.RawQuery, http.StatusFound)
	}))
	defer front.Close()
	how := wire.ConnectOptions{HTTPHeader: http.Header{"X-Key": {secret}}}
	_ = cloneFails(t, withUser(front.URL, "ann:"+secret), &wire.CloneOptions{ConnectOptions: how}, "authentication required")

	var asked []string
	how.AskCredentials = func(_ context.Context, url string) (wire.Credentials, error) {
		asked = append(asked, url)
		return wire.Credentials{Username: "ann", Password: secret}, nil
	}
	login := h.wrap
	h.intercept(func(w http.ResponseWriter, r *http.Request, backend http.Handler) {
		if r.Header.Get("X-Key") != "" {
			t.Error("a header followed a redirect to another origin")
		}
		login(w, r, backend)
	})
	clientClone(t, front.URL, &wire.CloneOptions{ConnectOptions: how})
	if len(asked) != 1 || asked[0] != h.url {
		t.Errorf("asked for the credentials of %q, want only %s", asked, h.url)
	}
}

func TestClientHTTPS(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	mux := http.NewServeMux()
	mux.Handle("/r.git/", httpBackend(t, h.bare))
	mux.Handle("/plain/", http.RedirectHandler(h.url+"/info/refs?service=git-upload-pack", http.StatusFound))
	server := httptest.NewUnstartedServer(mux)
	server.EnableHTTP2 = true
	server.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	server.StartTLS()
	defer server.Close()
	trusting := wire.ConnectOptions{HTTPClient: server.Client()}

	_ = cloneFails(t, server.URL+"/r.git", nil, "certificate")
	_ = cloneFails(t, server.URL+"/plain", &wire.CloneOptions{ConnectOptions: trusting}, "refused a redirect")
	roundTrip(t, h, server.URL+"/r.git", trusting)
}

func TestClientStallAndCancel(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	silent, err := net.Listen("tcp", "127.0.0.1:0") // Connections complete, and nobody takes them.
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	var onStall atomic.Pointer[context.CancelFunc]
	h.intercept(func(w http.ResponseWriter, r *http.Request, backend http.Handler) {
		recorded := httptest.NewRecorder()
		backend.ServeHTTP(recorded, r)
		w.Header().Set("Content-Type", recorded.Header().Get("Content-Type"))
		if _, _ = io.CopyN(w, recorded.Body, 5000); recorded.Body.Len() > 0 {
			w.(http.Flusher).Flush()
			if cancel := onStall.Load(); cancel != nil {
				(*cancel)()
			}
			<-r.Context().Done()
		}
	})
	for _, scheme := range []string{"http", "git", "ssh", ""} {
		url, opts := scheme+"://"+silent.Addr().String()+"/r.git", &wire.CloneOptions{}
		opts.Timeout = 50 * time.Millisecond
		if scheme == "" {
			url, opts.Timeout = h.url, time.Second // In the middle of the pack.
		}
		if err := cloneFails(t, url, opts, "sent nothing for"); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("%s: %v", url, err)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	onStall.Store(&cancel)
	if _, err := wire.Clone(ctx, h.url, t.TempDir(), nil); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled clone gave %v", err)
	}
}

func TestClientAbsentRepository(t *testing.T) {
	t.Parallel()
	server := httptest.NewServer(http.NotFoundHandler())
	defer server.Close()
	for _, url := range []string{server.URL, t.TempDir()} {
		if err := cloneFails(t, url, nil, url); !errors.Is(err, storage.ErrNotRepository) {
			t.Errorf("%s: %v", url, err)
		}
	}
}
