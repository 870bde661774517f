// Package pgtest runs a real PostgreSQL server on loopback for tests.
package pgtest

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

// Server is a server with one empty database.
type Server struct {
	Address string

	// Sync makes Restart turn fsync on. Only a crash of the whole machine, or a
	// stopwatch, could tell.
	Sync bool

	t      testing.TB
	bin    string
	dir    string
	daemon *gittest.Daemon
}

// Start starts a server that stops when the test ends. As PostgreSQL refuses to
// be root, it then runs as the user postgres.
func Start(t testing.TB) *Server {
	t.Helper()
	s := &Server{t: t, bin: findBin(t)}
	var err error
	if s.dir, err = os.MkdirTemp("", "pgtest"); err != nil { //nolint:usetesting // Another user must be able to reach it.
		t.Fatal(err)
	}
	t.Cleanup(func() {
		s.Stop()
		_ = os.RemoveAll(s.dir)
	})
	initdb := s.command("initdb", "--username=test", "--auth=trust", "--no-sync", "--no-locale", "--encoding=UTF8", "--wal-segsize=1")
	if output, err := initdb.CombinedOutput(); err != nil {
		t.Fatalf("initdb: %v: %s", err, output)
	}
	s.Address = gittest.FreeAddress(t)
	s.Restart()
	return s
}

// findBin looks where Debian puts the server's programs, and then on the path.
func findBin(t testing.TB) string {
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(found) > 0 {
		return filepath.Dir(found[len(found)-1])
	}
	return filepath.Dir(gittest.Need(t, "initdb"))
}

func (s *Server) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(s.bin, program), append([]string{"-D", filepath.Join(s.dir, "data")}, args...)...)
	cmd.Dir, cmd.Env = s.dir, []string{"TZ=UTC"}
	if err := unprivileged(cmd); err != nil {
		gittest.Lacking(s.t, "the user postgres: "+err.Error())
	}
	return cmd
}

// URL returns the address of the database.
func (s *Server) URL() string { return "postgres://test@" + s.Address + "/postgres?sslmode=disable" }

// Schema makes an empty schema, and returns an address that leads there.
func (s *Server) Schema(t testing.TB) string {
	t.Helper()
	name := "s" + strings.ToLower(rand.Text())
	Exec(t, s.URL(), "CREATE SCHEMA "+name)
	return s.URL() + "&search_path=" + name
}

// Exec runs a statement, and returns the first value of its result as text.
func Exec(t testing.TB, url, sql string) (value string) {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), url)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(t.Context())
	results, err := conn.PgConn().Exec(t.Context(), sql).ReadAll()
	if err != nil {
		t.Fatalf("%s: %v", sql, err)
	} else if rows := results[0].Rows; len(rows) > 0 {
		value = string(rows[0][0])
	}
	return value
}

// Stop ends the server as a crash would, if it is running.
func (s *Server) Stop() { s.daemon.Stop(crash) }

// Restart stops the server, and starts it with the same address and data.
func (s *Server) Restart() {
	s.t.Helper()
	s.Stop()
	_, port, _ := net.SplitHostPort(s.Address)
	cmd := s.command("postgres", "-h", "127.0.0.1", "-p", port, "-k", "", "-c", fmt.Sprint("fsync=", s.Sync), "-c", "shared_buffers=16MB")
	s.daemon = gittest.StartDaemon(s.t, cmd, func(ctx context.Context) error {
		conn, err := pgx.Connect(ctx, s.URL())
		if err != nil {
			return err
		}
		return conn.Close(ctx)
	})
}

// Demote restarts the server as a standby, which answers queries and takes no write.
func (s *Server) Demote() {
	s.t.Helper()
	if err := os.WriteFile(filepath.Join(s.dir, "data", "standby.signal"), nil, 0o644); err != nil {
		s.t.Fatal(err)
	}
	s.Restart()
}

// Promote makes a standby the primary.
func (s *Server) Promote() {
	s.t.Helper()
	if Exec(s.t, s.URL(), "SELECT pg_promote()") != "t" {
		s.t.Fatal("the standby was not promoted")
	}
}
