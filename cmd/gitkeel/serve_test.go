package main

import (
	"bufio"
	"crypto/x509"
	"encoding/pem"
	"io"
	"net"
	"net/http/httptest"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"
	"golang.org/x/crypto/ssh"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

// startServe runs "serve" in a directory, and returns its addresses by scheme
// and the command that it suggests.
func startServe(t *testing.T, dir string, args ...string) (cmd *exec.Cmd, urls map[string]string, suggested []string) {
	t.Helper()
	cmd = keelCommand(t, dir, append([]string{"serve", "--listen=127.0.0.1:0"}, args...)...)
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() })
	urls = map[string]string{}
	for lines := bufio.NewScanner(stdout); lines.Scan(); {
		switch words := strings.Fields(lines.Text()); {
		case len(words) > 0 && words[0] == "Serving":
			url := words[len(words)-1]
			urls[strings.Split(url, ":")[0]] = url
		case len(words) > 0 && words[0] == "git":
			return cmd, urls, words[1:]
		}
	}
	t.Fatalf("serve %q suggested nothing", args)
	return
}

func TestServeFirstRun(t *testing.T) {
	t.Parallel()
	home := gittest.At(t, t.TempDir())
	_, urls, suggested := startServe(t, home.Dir, "--allow-push", "--create", "--odb=media=pebble:data/media", "data/repos")
	work := gittest.History(t)
	work.Commit(map[string]string{".gitattributes": "*.psd odb=media\n", "a.psd": "layers"})
	work.Git(suggested...)

	demo := gittest.At(t, home.Path("data/repos/demo.git"))
	if slices.Contains(demo.Objects(), work.Git("rev-parse", "HEAD:a.psd")) {
		t.Error("the blob was not routed")
	}
	if url := demo.Git("config", "odb.media.url"); strings.HasPrefix(url, "pebble:data") {
		t.Errorf("the recorded URL %s is relative", url)
	}
	if got := gittest.Clone(t, urls["http"]+"demo.git").Git("show", "HEAD:a.psd"); got != "layers" {
		t.Errorf("got %q", got)
	}
}

func TestServeWithCredentials(t *testing.T) {
	t.Parallel()
	gittest.Need(t, "ssh")
	home := gittest.At(t, t.TempDir())
	web := httptest.NewTLSServer(nil) // For its certificate, and a client that trusts it.
	defer web.Close()
	tlsKey, _ := x509.MarshalPKCS8PrivateKey(web.TLS.Certificates[0].PrivateKey)
	hash, _ := bcrypt.GenerateFromPassword([]byte("word"), bcrypt.MinCost)
	userKey, err := loadHostKey(home.Path("id"))
	if err != nil {
		t.Fatal(err)
	}
	home.Write("cert", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: web.Certificate().Raw})))
	home.Write("key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: tlsKey})))
	home.Write("tokens", "\ufeff# Comment\r\nci t0ken\r\n")
	home.Write("passwords", "dev:"+string(hash))
	home.Write("keys", "no-pty "+string(ssh.MarshalAuthorizedKey(userKey.PublicKey())))
	_, urls, _ := startServe(t, home.Dir, "--allow-push", "--create", "--tls-cert=cert", "--tls-key=key", "--token-file=tokens",
		"--password-file=passwords", "--git-listen=127.0.0.1:0", "--ssh-listen=127.0.0.1:0", "--ssh-host-key=host", "--authorized-keys=keys", "repos")

	work := gittest.History(t)
	work.Git("config", "http.sslCAInfo", home.Path("cert"))
	work.Git("config", "core.sshCommand", "ssh -F none -o BatchMode=yes -o IdentityAgent=none -o StrictHostKeyChecking=accept-new -i "+
		home.Path("id")+" -o UserKnownHostsFile="+home.Path("hosts"))
	as := func(who string) string { return strings.Replace(urls["https"], "//", "//"+who+"@", 1) }
	work.Git("push", "-q", as("dev:word")+"a.git", "side")
	work.Git("push", "-q", urls["ssh"]+"a.git", "main")
	work.Git("ls-remote", as("anyone:t0ken")+"a.git")
	work.Git("-c", "http.extraHeader=Authorization: Bearer t0ken", "ls-remote", urls["https"]+"a.git")
	const refused = "Authentication failed"
	for base, cause := range map[string]string{
		urls["https"]:    "could not read Username",
		urls["git"]:      "authentication required",
		as("dev:wrong"):  refused,
		as("other:word"): refused,
		as("dev:"):       refused,
	} {
		_, err := work.Try(nil, "ls-remote", base+"a.git")
		errtest.Says(t, err, cause)
	}
	for url, want := range map[string]string{
		urls["https"] + "healthz":  "ok",
		urls["https"] + "metrics":  "authentication required",
		as("ci:t0ken") + "metrics": `gitkeel_requests_total{command="push",result="ok"} 2`,
	} {
		response, err := web.Client().Get(url)
		if err != nil {
			t.Fatal(err)
		}
		body, _ := io.ReadAll(response.Body)
		if response.Body.Close(); !strings.Contains(string(body), want) {
			t.Errorf("%s: no %q in %s", url, want, body)
		}
	}
}

func TestServeRefusesUnsafeFlags(t *testing.T) {
	t.Parallel()
	home := gittest.At(t, t.TempDir())
	key, err := loadHostKey(home.Path("id"))
	if err != nil {
		t.Fatal(err)
	}
	home.Write("plain", "dev:word\n")
	home.Write("keys", `from="192.0.2.1" `+string(ssh.MarshalAuthorizedKey(key.PublicKey())))
	for flags, saying := range map[string]string{
		"--allow-push --listen=:0": "--anonymous-push",
		"--create":                 "need --allow-push",
		"--odb=pebble:x":           "NAME=URL",
		"--odb=a=ftp:x":            "unknown scheme",
		"--password-file=plain":    "plain:1",
		"--link-key-file=plain":    "at least 16 bytes",
		"--ssh-listen=127.0.0.1:0 --ssh-host-key=id --authorized-keys=keys": "not supported",
	} {
		keelFails(t, home.Dir, "", saying, strings.Fields("serve --listen=127.0.0.1:0 "+flags+" repos")...)
	}
}

func TestServeFinishesRequestsBeforeItExits(t *testing.T) {
	t.Parallel()
	if runtime.GOOS == "windows" {
		t.Skip("there are no signals")
	}
	cmd, urls, _ := startServe(t, ".", "--git-listen=127.0.0.1:0", gittest.History(t).Dir)
	address := strings.Trim(strings.TrimPrefix(urls["git"], "git:"), "/")
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_, _ = io.WriteString(conn, "0021git-upload-pack /\x00\x00version=2\x00")
	_, _ = io.CopyN(io.Discard, conn, 1)
	if err := cmd.Process.Signal(os.Interrupt); err != nil {
		t.Fatal(err)
	}
	for other, err := net.Dial("tcp", address); err == nil; other, err = net.Dial("tcp", address) {
		other.Close()
		time.Sleep(time.Millisecond)
	}
	_, _ = io.WriteString(conn, "0013command=ls-refs00000000")
	if reply, _ := io.ReadAll(conn); !strings.Contains(string(reply), "refs/heads/side") {
		t.Errorf("got %q", reply)
	}
	conn.Close()
	if err := cmd.Wait(); err != nil {
		t.Error(err)
	}
}

func TestServicesOnStandardStreams(t *testing.T) {
	t.Parallel()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	keel := "GITKEEL_TEST_MAIN=1 GORACE=atexit_sleep_ms=0 '" + self + "' "
	work := gittest.History(t)
	for _, version := range []string{"0", "1", "2"} {
		bare := gittest.Init(t, "--bare")
		work.Git("-c", "protocol.version="+version, "push", "-q", "--mirror", "--receive-pack="+keel+"receive-pack", bare.Dir)
		clone := gittest.Clone(t, "file://"+bare.Dir, "--bare", "-c", "protocol.version="+version, "--upload-pack="+keel+"upload-pack")
		if clone.Fsck(); clone.Refs() != work.Refs() {
			t.Errorf("version %s got\n%s", version, clone.Refs())
		}
	}
}

func TestBlobPack(t *testing.T) {
	t.Parallel()
	work, empty := gittest.History(t), gittest.Init(t)
	empty.Pipe([]byte(keel(t, work.Dir, "", "blob-pack", "main:a.txt")), "index-pack", "--stdin")
	if got := empty.Objects(); !slices.Equal(got, []string{work.Git("rev-parse", "main:a.txt")}) {
		t.Errorf("the pack holds %q", got)
	}
	keelFails(t, work.Dir, "", "not a blob", "blob-pack", "main")
}
