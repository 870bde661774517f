// Package db is a cluster's connection to PostgreSQL, and its schema.
//
// Statements travel in batches, one round trip each, over a pool of connections.
// A connection is not tested before use. A batch that finds its connection dead,
// or its server read-only, empties the pool and is sent once more, so every first
// batch must be safe to run twice. New connections go only to a writable server.
// That is how a node follows a restart or a failover.
//
// Apart from [ErrDuplicate] and the end of the caller's context, every failure
// matches [wire.ErrUnavailable].
package db

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/gitkeel/gitkeel/wire"
)

// How long a server that has gone silent can hold up a request.
const (
	connectTimeout = 10 * time.Second
	queryTimeout   = 30 * time.Second
	batchTimeout   = 5 * time.Minute // One may move a million refs.
)

// PostgreSQL's error codes.
const (
	uniqueViolation = "23505"
	readOnly        = "25006"
)

// ErrDuplicate means that a statement broke a unique constraint.
var ErrDuplicate = errors.New("duplicate key")

// DB is a pool of connections.
type DB struct {
	pool    *pgxpool.Pool
	primary primary

	// writers holds a token for each open transaction. Transactions may wait for
	// locks, so they get only half of the pool.
	writers chan struct{}
}

// Open connects, and brings the schema up to date. Of several hosts in the URL,
// it uses the first that takes writes.
func Open(ctx context.Context, url string) (*DB, error) {
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, errors.New("a PostgreSQL URL has the form postgres://USER@HOST/DATABASE") // The cause may quote a password.
	}
	config.MaxConns = max(config.MaxConns, 2)
	if !strings.Contains(url, "pool_max_conns") {
		config.MaxConns = 16
	}
	d := &DB{writers: make(chan struct{}, config.MaxConns/2)}
	config.ConnConfig.ConnectTimeout = cmp.Or(config.ConnConfig.ConnectTimeout, connectTimeout)
	config.ConnConfig.ValidateConnect = d.primary.admit
	// A ping would double the cost of a request. A dead connection shows when it is used.
	config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	d.pool, err = pgxpool.NewWithConfig(context.WithoutCancel(ctx), config)
	if err != nil {
		return nil, err
	}
	if err := d.migrate(ctx); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

// Close closes the connections, once they are idle.
func (d *DB) Close() { d.pool.Close() }

// CheckWritable fails unless the server answers within the timeout, and would
// take a write. It writes nothing.
func (d *DB) CheckWritable(ctx context.Context, timeout time.Duration) error {
	var b pgx.Batch
	b.Queue("UPDATE gitkeel_cluster SET one = true WHERE false")
	return d.run(ctx, &b, timeout)
}

// Do runs one statement, which must be safe to run twice. If it has rows, scan
// is called for each.
func (d *DB) Do(ctx context.Context, scan func(pgx.Row) error, sql string, args ...any) error {
	var b pgx.Batch
	Queue(&b, scan, sql, args...)
	return d.run(ctx, &b, queryTimeout)
}

// Queue adds a statement to a batch, as [DB.Do] would run it.
func Queue(b *pgx.Batch, scan func(pgx.Row) error, sql string, args ...any) {
	b.Queue(sql, args...).Query(func(rows pgx.Rows) error {
		for rows.Next() {
			if err := scan(rows); err != nil {
				return err
			}
		}
		return rows.Err()
	})
}

// Into returns a scan that stores the columns of a row in values.
func Into(values ...any) func(pgx.Row) error {
	return func(row pgx.Row) error { return row.Scan(values...) }
}

// run sends a batch that needs no transaction after it.
func (d *DB) run(ctx context.Context, b *pgx.Batch, timeout time.Duration) error {
	conn, err := d.sendFirst(ctx, b, timeout)
	if err != nil {
		return err
	}
	release(conn)
	return nil
}

// sendFirst takes a connection, which the caller releases, and sends a batch on
// it. If the connection turns out to be useless, as all are after a restart or a
// failover, it tries a new one with the time that is left.
func (d *DB) sendFirst(ctx context.Context, b *pgx.Batch, timeout time.Duration) (*pgxpool.Conn, error) {
	deadline := time.Now().Add(timeout)
	timed, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	for attempt := 1; ; attempt++ {
		conn, err := d.pool.Acquire(timed)
		if err != nil {
			return nil, classify(ctx, err)
		}
		useless, err := d.exchange(ctx, conn, deadline, func(ctx context.Context) error {
			return conn.SendBatch(ctx, copyBatch(b)).Close()
		})
		if err == nil {
			return conn, nil
		}
		release(conn)
		if !useless || attempt == 2 || timed.Err() != nil {
			return nil, err
		}
	}
}

// copyBatch returns a batch to send in place of b. One that has been sent
// remembers the prepared statements of its connection, and fits no other.
func copyBatch(b *pgx.Batch) *pgx.Batch {
	fresh := new(pgx.Batch)
	for _, q := range b.QueuedQueries {
		fresh.Queue(q.SQL, q.Arguments...).Fn = q.Fn
	}
	return fresh
}

// exchange makes one round trip. It reports the connection as useless if it is
// broken or silent, or if its server is not the primary. The pool's other
// connections are then likely to be the same, so it drops them all.
func (d *DB) exchange(ctx context.Context, conn *pgxpool.Conn, deadline time.Time, send func(context.Context) error) (useless bool, err error) {
	timed, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	err = whilePrimary(timed, conn.Conn().PgConn(), send)
	if err == nil {
		return false, nil
	}
	// A caller that gives up breaks its connection too, which says nothing of the others.
	broken := conn.Conn().IsClosed() && !errors.Is(ctx.Err(), context.Canceled)
	useless = broken || hasCode(err, readOnly) || errors.Is(err, errReplaced)
	if useless {
		d.pool.Reset()
	}
	return useless, classify(ctx, err)
}

// release returns a connection to the pool. A broken one is taken out instead:
// it would keep its place there while it says goodbye to a silent server.
func release(conn *pgxpool.Conn) {
	if conn.Conn().IsClosed() {
		conn.Hijack()
		return
	}
	conn.Release()
}

func hasCode(err error, code string) bool {
	pg, ok := errors.AsType[*pgconn.PgError](err)
	return ok && pg.Code == code
}

// classify turns an error of the driver into one of this package.
func classify(ctx context.Context, err error) error {
	if hasCode(err, uniqueViolation) {
		return fmt.Errorf("PostgreSQL: %w: %v", ErrDuplicate, err)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return fmt.Errorf("%w: PostgreSQL: %v", wire.ErrUnavailable, err)
}
