package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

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
	conn, err := d.sendFirst(ctx, &b, batchTimeout)
	if err != nil {
		<-d.writers
		return nil, err
	}
	return &Tx{d, conn}, nil
}

// Send runs a batch.
func (tx *Tx) Send(ctx context.Context, b *pgx.Batch) error {
	_, err := tx.db.exchange(ctx, tx.conn, time.Now().Add(batchTimeout), func(ctx context.Context) error {
		return tx.conn.SendBatch(ctx, b).Close()
	})
	return err
}

// Commit waits for the answer even if ctx ends. After an error, the
// transaction may have been committed or not.
func (tx *Tx) Commit(ctx context.Context) error { return tx.end(ctx, "COMMIT") }

// end runs COMMIT or ROLLBACK.
func (tx *Tx) end(ctx context.Context, command string) error {
	_, err := tx.db.exchange(context.WithoutCancel(ctx), tx.conn, time.Now().Add(queryTimeout), func(ctx context.Context) error {
		tag, err := tx.conn.Exec(ctx, command)
		if err == nil && tag.String() != command {
			return fmt.Errorf("%s ended in %s", command, tag)
		}
		return err
	})
	return err
}

// Close rolls back what has not been committed.
func (tx *Tx) Close() {
	const idle = 'I' // The status outside a transaction.
	if conn := tx.conn.Conn(); !conn.IsClosed() && conn.PgConn().TxStatus() != idle {
		_ = tx.end(context.Background(), "ROLLBACK") // If this fails, the pool closes the connection.
	}
	release(tx.conn)
	<-tx.db.writers
}
