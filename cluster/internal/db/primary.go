package db

import (
	"context"
	"errors"
	"sync"

	"github.com/jackc/pgx/v5/pgconn"
)

var (
	errReadOnly = errors.New("the server is a standby or read-only, and a cluster needs the primary")
	errReplaced = errors.New("another server has become the primary")
)

// tenureKey finds, in a connection's custom data, the tenure of its server.
const tenureKey = "gitkeel.tenure"

// primary is the writable server that the newest connection has reached.
//
// A server that has lost a failover may go silent, or may go on answering with
// old data. So once a connection reaches another server, the connections to the
// previous one are given up, even those that are waiting for an answer.
type primary struct {
	mu        sync.Mutex
	startTime string          // Tells one server process from another.
	tenure    context.Context // Ends when another server takes its place.
	endTenure context.CancelFunc
}

// admit refuses a new connection unless its server takes writes. The driver then
// tries the URL's next host.
func (p *primary) admit(ctx context.Context, conn *pgconn.PgConn) error {
	const sql = "SELECT current_setting('transaction_read_only'), extract(epoch FROM pg_postmaster_start_time())"
	results, err := conn.Exec(ctx, sql).ReadAll()
	if err != nil {
		return err
	}
	if len(results) != 1 || len(results[0].Rows) != 1 || len(results[0].Rows[0]) != 2 {
		return errors.New("the server did not say whether it takes writes")
	}
	row := results[0].Rows[0]
	if string(row[0]) != "off" {
		return errReadOnly
	}
	conn.CustomData()[tenureKey] = p.tenureOf(string(row[1]))
	return nil
}

// tenureOf makes the server that started at a time the primary.
func (p *primary) tenureOf(startTime string) context.Context {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.tenure != nil && p.startTime == startTime {
		return p.tenure
	}
	if p.tenure != nil {
		p.endTenure()
	}
	p.startTime = startTime
	p.tenure, p.endTenure = context.WithCancel(context.Background())
	return p.tenure
}

// whilePrimary calls send, unless the connection's server has been replaced. If
// that happens meanwhile, it interrupts send.
func whilePrimary(ctx context.Context, conn *pgconn.PgConn, send func(context.Context) error) error {
	tenure := conn.CustomData()[tenureKey].(context.Context)
	if tenure.Err() != nil {
		return errReplaced
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stop := context.AfterFunc(tenure, cancel)
	defer stop()
	err := send(ctx)
	if err != nil && tenure.Err() != nil {
		return errReplaced
	}
	return err
}
