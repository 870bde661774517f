// Package s3test runs a real S3 server, versitygw, on loopback for tests.
//
// A [Server] keeps its keys as files, so a test can inspect or damage them, and
// can be killed and restarted. A [Proxy] in front of it counts requests, and
// lets a test delay or break them.
package s3test

import (
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

// The one bucket, and the account that owns it.
const (
	Bucket    = "test"
	AccessKey = "access"
	SecretKey = "secret"
	Region    = "us-east-1"
)

// Server is a server with one empty bucket. It is not safe for concurrent use.
type Server struct {
	Dir string // Holds a folder for each bucket, and a file for each key.

	t       testing.TB
	program string
	address string
	daemon  *gittest.Daemon
}

// Start starts a server that stops when the test ends.
func Start(t testing.TB) *Server {
	t.Helper()
	s := &Server{t: t, program: gittest.Need(t, "versitygw"), Dir: t.TempDir()}
	if err := os.Mkdir(filepath.Join(s.Dir, Bucket), 0o777); err != nil {
		t.Fatal(err)
	}
	s.address = gittest.FreeAddress(t)
	t.Cleanup(s.Stop)
	s.Restart()
	return s
}

// Endpoint returns the server's address as a URL.
func (s *Server) Endpoint() string { return "http://" + s.address }

// URL returns the s3:// URL of a prefix in the bucket.
func (s *Server) URL(prefix string) string { return "s3://" + Bucket + "/" + prefix }

// Env returns variables that send a client to this server. They blank all the
// user's own AWS settings, so they go last in an environment.
func (s *Server) Env() (env []string) {
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "AWS_") {
			env = append(env, name+"=")
		}
	}
	none := filepath.Join(s.Dir, "none")
	return append(env, "AWS_ENDPOINT_URL="+s.Endpoint(), "AWS_REGION="+Region,
		"AWS_ACCESS_KEY_ID="+AccessKey, "AWS_SECRET_ACCESS_KEY="+SecretKey,
		"AWS_SHARED_CREDENTIALS_FILE="+none, "AWS_CONFIG_FILE="+none,
		"AWS_EC2_METADATA_SERVICE_ENDPOINT="+s.Endpoint())
}

// Setenv sets [Server.Env] in this process for the length of a test.
func (s *Server) Setenv(t testing.TB) {
	for _, entry := range s.Env() {
		name, value, _ := strings.Cut(entry, "=")
		t.Setenv(name, value)
	}
}

// Stop kills the server, if it is running.
func (s *Server) Stop() { s.daemon.Stop(os.Kill) }

// Restart kills the server, and starts it with the same address and data.
func (s *Server) Restart() {
	s.t.Helper()
	s.Stop()
	cmd := exec.Command(s.program, "--quiet", "--port", s.address, "--access", AccessKey, "--secret", SecretKey, "--region", Region, "posix", s.Dir)
	cmd.Env = []string{} // versitygw would take further settings from the environment.
	s.daemon = gittest.StartDaemon(s.t, cmd, func(ctx context.Context) error {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", s.address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}
