// Package db is a cluster's connection to PostgreSQL, and its schema.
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

// DB is a pool of connections.
type DB struct {
	pool *pgxpool.Pool

	// writers holds one for each transaction. Those may wait for locks, so they
	// get only half of the pool.
	writers chan struct{}
}

// Open connects, and brings the schema up to date.
func Open(ctx context.Context, url string) (*DB, error) {
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, errors.New("a PostgreSQL URL has the form postgres://USER@HOST/DATABASE") // The cause may quote a password.
	}
	if config.MaxConns = max(config.MaxConns, 2); !strings.Contains(url, "pool_max_conns") {
		config.MaxConns = 16
	}
	config.ConnConfig.ConnectTimeout = cmp.Or(config.ConnConfig.ConnectTimeout, connectTimeout)
	// A ping would double the cost of a request. A dead connection shows when it is used.
	config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	pool, err := pgxpool.NewWithConfig(context.WithoutCancel(ctx), config)
	if err != nil {
		return nil, err
	}
	d := &DB{pool: pool, writers: make(chan struct{}, config.MaxConns/2)}
	if err := d.migrate(ctx); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

// Close closes the connections, once they are idle.
func (d *DB) Close() { d.pool.Close() }

// Do runs one statement, which must be safe to run twice. If it has rows, scan
// is called for each.
func (d *DB) Do(ctx context.Context, scan func(pgx.Row) error, sql string, args ...any) error {
	var b pgx.Batch
	Queue(&b, scan, sql, args...)
	conn, err := d.start(ctx, &b, queryTimeout)
	if err == nil {
		conn.Release()
	}
	return err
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

// Into returns a scan of one row.
func Into(values ...any) func(pgx.Row) error {
	return func(row pgx.Row) error { return row.Scan(values...) }
}

// start sends a batch on a connection that the caller releases. If that turns
// out to be dead, as all are after a restart, it tries a new one.
func (d *DB) start(ctx context.Context, b *pgx.Batch, timeout time.Duration) (*pgxpool.Conn, error) {
	timed, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for again := true; ; again = false {
		conn, err := d.pool.Acquire(timed)
		if err != nil {
			return nil, failure(ctx, err)
		}
		// A batch that has been sent remembers statements of its connection.
		var fresh pgx.Batch
		for _, q := range b.QueuedQueries {
			fresh.Queue(q.SQL, q.Arguments...).Fn = q.Fn
		}
		if err = conn.SendBatch(timed, &fresh).Close(); err == nil {
			return conn, nil
		}
		dead := conn.Conn().IsClosed()
		if conn.Release(); !dead || !again || timed.Err() != nil {
			return nil, failure(ctx, err)
		}
		d.pool.Reset()
	}
}

// ErrDuplicate means that a statement broke a unique constraint.
var ErrDuplicate = errors.New("duplicate key")

func failure(ctx context.Context, err error) error {
	if pg, ok := errors.AsType[*pgconn.PgError](err); ok && pg.Code == "23505" {
		return fmt.Errorf("PostgreSQL: %w: %v", ErrDuplicate, err)
	} else if err == nil {
		return nil
	} else if ctx.Err() != nil {
		return ctx.Err()
	}
	return fmt.Errorf("%w: PostgreSQL: %v", wire.ErrUnavailable, err)
}

// Tx is a transaction. Each of its methods is one round trip.
type Tx struct {
	db   *DB
	conn *pgxpool.Conn
}

// Begin starts a transaction with a batch, which must be safe to run twice. The
// caller ends it with Close.
func (d *DB) Begin(ctx context.Context, first *pgx.Batch) (*Tx, error) {
	select {
	case d.writers <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	var b pgx.Batch
	b.Queue("BEGIN ISOLATION LEVEL READ COMMITTED")
	b.Queue("SET LOCAL idle_in_transaction_session_timeout = '30s'") // A node that is cut off loses its locks.
	b.Queue("SET LOCAL lock_timeout = '60s'")
	b.QueuedQueries = append(b.QueuedQueries, first.QueuedQueries...)
	conn, err := d.start(ctx, &b, batchTimeout)
	if err != nil {
		<-d.writers
		return nil, err
	}
	return &Tx{d, conn}, nil
}

// Send runs a batch.
func (tx *Tx) Send(ctx context.Context, b *pgx.Batch) error {
	timed, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()
	return failure(ctx, tx.conn.SendBatch(timed, b).Close())
}

// Commit waits for the answer even if ctx ends. After an error, the
// transaction may have been committed or not.
func (tx *Tx) Commit(ctx context.Context) error { return tx.end(ctx, "COMMIT") }

func (tx *Tx) end(ctx context.Context, how string) error {
	ctx = context.WithoutCancel(ctx)
	timed, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	tag, err := tx.conn.Exec(timed, how)
	if err == nil && tag.String() != how {
		err = fmt.Errorf("%s ended in %s", how, tag)
	}
	return failure(ctx, err)
}

// Close rolls back what has not been committed.
func (tx *Tx) Close() {
	if tx.conn.Conn().PgConn().TxStatus() != 'I' {
		_ = tx.end(context.Background(), "ROLLBACK") // Or else the pool closes the connection.
	}
	tx.conn.Release()
	<-tx.db.writers
}
