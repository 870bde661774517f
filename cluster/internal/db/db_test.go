package db

import (
	"bytes"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/gitkeel/gitkeel/internal/testing/pgtest"
	"github.com/gitkeel/gitkeel/wire"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// openWarm returns a DB with four idle connections.
func openWarm(t *testing.T, url string) *DB {
	t.Helper()
	d, err := Open(t.Context(), url)
	check(t, err)
	t.Cleanup(d.Close)
	var conns []*pgxpool.Conn
	for range 4 {
		conn, err := d.pool.Acquire(t.Context())
		check(t, err)
		conns = append(conns, conn)
	}
	for _, conn := range conns {
		conn.Release()
	}
	return d
}

// write makes a transaction, and checks which server took it.
func write(t *testing.T, d *DB, want *pgtest.Server) error {
	var first pgx.Batch
	var port string
	first.Queue("SELECT FROM gitkeel_repos FOR NO KEY UPDATE")
	Queue(&first, Into(&port), "SELECT current_setting('port')")
	tx, err := d.Begin(t.Context(), &first)
	if err != nil {
		return err
	}
	defer tx.Close()
	if !strings.HasSuffix(want.Address, ":"+port) {
		t.Errorf("the write went to port %s, want %s", port, want.Address)
	}
	return tx.Commit(t.Context())
}

func TestFailover(t *testing.T) {
	a, b := pgtest.Start(t), pgtest.Start(t)
	for _, server := range []*pgtest.Server{a, b} {
		d, err := Open(t.Context(), server.URL())
		check(t, err)
		d.Close()
	}

	t.Run("SilentConnections", func(t *testing.T) {
		proxy := a.Proxy(t, a.URL())
		d := openWarm(t, proxy.URL)
		proxy.Silence()
		if err := d.CheckWritable(t.Context(), 200*time.Millisecond); !errors.Is(err, wire.ErrUnavailable) {
			t.Errorf("on a silent connection: %v", err)
		}
		check(t, d.CheckWritable(t.Context(), queryTimeout))
	})

	t.Run("WaitingTransaction", func(t *testing.T) {
		proxy := a.Proxy(t, a.URL())
		d := openWarm(t, proxy.URL)
		proxy.Silence()
		proxy.Redirect(b)
		sent := make(chan struct{})
		noteSent := sync.OnceFunc(func() { close(sent) })
		proxy.Intercept(func(data []byte) pgtest.Fate {
			if bytes.Contains(data, []byte("gitkeel_repos")) {
				noteSent()
			}
			return pgtest.Pass
		})
		done := make(chan error)
		go func() { done <- write(t, d, b) }()
		<-sent
		_ = d.CheckWritable(t.Context(), 200*time.Millisecond) // It finds that the server is silent.
		check(t, d.CheckWritable(t.Context(), queryTimeout))
		check(t, <-done)
	})

	t.Run("ReadOnlyConnections", func(t *testing.T) {
		proxy := a.Proxy(t, a.URL())
		d := openWarm(t, proxy.URL)
		for _, conn := range d.pool.AcquireAllIdle(t.Context()) {
			_, err := conn.Exec(t.Context(), "SET default_transaction_read_only = on")
			check(t, err)
			conn.Release()
		}
		proxy.Redirect(b)
		check(t, write(t, d, b))
	})

	t.Run("SeveralHosts", func(t *testing.T) {
		d := openWarm(t, strings.Replace(a.URL(), a.Address, a.Address+","+b.Address, 1))
		check(t, write(t, d, a))
		a.Demote()
		check(t, write(t, d, b))

		b.Stop()
		err := d.CheckWritable(t.Context(), queryTimeout)
		if !errors.Is(err, wire.ErrUnavailable) || !strings.Contains(err.Error(), errReadOnly.Error()) {
			t.Errorf("with only a standby: %v", err)
		}
		a.Promote()
		check(t, write(t, d, a))
	})
}
