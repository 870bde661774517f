package db

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
)

// migrations returns the steps from one version of the schema to the next. One
// that has been released never changes.
func migrations() []string {
	return []string{`
CREATE TABLE gitkeel_cluster (
	one      boolean PRIMARY KEY DEFAULT true CHECK (one),
	packs    text NOT NULL,  -- The s3:// URL that keys are relative to.
	link_key bytea NOT NULL  -- Signs download links.
);

-- Every change to a repository holds the lock on its row.
CREATE TABLE gitkeel_repos (
	id         uuid PRIMARY KEY,
	name       bytea UNIQUE,                -- Null while it is being made, and once it is deleted.
	expires    timestamptz,                 -- When one without a name is swept.
	deleted    boolean NOT NULL DEFAULT false,
	config     bytea NOT NULL,
	shallow    bytea NOT NULL DEFAULT '',
	version    bigint NOT NULL DEFAULT 0,   -- Counts changes,
	writes     bigint NOT NULL DEFAULT 0,   -- those that were not maintenance,
	prunes     bigint NOT NULL DEFAULT 0,   -- and those that deleted objects.
	stamps     bigint[] NOT NULL,           -- A random number for each of the latest, newest first.
	ref_count  bigint NOT NULL DEFAULT 0,
	gc_owner   bigint,
	gc_expires timestamptz
);
CREATE INDEX ON gitkeel_repos (expires) WHERE expires IS NOT NULL;

CREATE TABLE gitkeel_refs (
	repo   uuid NOT NULL REFERENCES gitkeel_repos ON DELETE CASCADE,
	name   bytea NOT NULL,
	id     bytea,
	peeled bytea,
	target bytea,
	PRIMARY KEY (repo, name)
);

CREATE TABLE gitkeel_files (
	repo     uuid NOT NULL REFERENCES gitkeel_repos ON DELETE CASCADE,
	name     text NOT NULL,
	size     bigint NOT NULL,
	modified timestamptz NOT NULL,
	version  bigint NOT NULL,  -- Of the repository, once it had this file.
	key      text NOT NULL,    -- In S3. If it is empty, data is the content,
	data     bytea NOT NULL,   -- and otherwise an xxhash64 of each 512 KiB.
	PRIMARY KEY (repo, name)
);

-- Every key in S3 that no file has: being uploaded, retired, or a copy for links.
CREATE TABLE gitkeel_garbage (
	key     text PRIMARY KEY,
	expires timestamptz NOT NULL,
	doomed  boolean NOT NULL DEFAULT false,  -- A sweep may be deleting it.
	copy_of text
);
CREATE INDEX ON gitkeel_garbage (expires);
CREATE INDEX ON gitkeel_garbage (copy_of) WHERE copy_of IS NOT NULL;
`, `
-- The id that the store at each URL must have: that of the packs, and of each ODB.
CREATE TABLE gitkeel_stores (
	url     text PRIMARY KEY,
	id      text NOT NULL,
	adopted boolean NOT NULL DEFAULT false  -- The store has been given the id.
);

-- Where a repository's ODB was when it was last taken out of the config.
CREATE TABLE gitkeel_former_odbs (
	repo      uuid NOT NULL REFERENCES gitkeel_repos ON DELETE CASCADE,
	name      bytea NOT NULL,
	url       bytea NOT NULL,
	namespace bytea NOT NULL,
	PRIMARY KEY (repo, name)
);
`}
}

// migrationLock is the number of an advisory lock, which makes nodes that start
// together take turns. Its bytes spell "gitkeel".
const migrationLock = 0x6769746b65656c

// migrate runs the steps that the database has not had, in one transaction.
func (d *DB) migrate(ctx context.Context) error {
	var first pgx.Batch
	var exists bool
	first.Queue("SELECT pg_advisory_xact_lock($1)", int64(migrationLock))
	Queue(&first, Into(&exists), "SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = current_schema() AND tablename = 'gitkeel_schema')")
	tx, err := d.Begin(ctx, &first)
	if err != nil {
		return err
	}
	defer tx.Close()
	version := 0
	if exists {
		err = tx.conn.QueryRow(ctx, "SELECT version FROM gitkeel_schema").Scan(&version)
	} else {
		_, err = tx.conn.Exec(ctx, "CREATE TABLE gitkeel_schema AS SELECT 0 AS version")
	}
	if err != nil {
		return fmt.Errorf("set up the schema in PostgreSQL: %w", err)
	}
	steps := migrations()
	if version > len(steps) {
		return fmt.Errorf("the database has schema version %d, and this gitkeel knows only %d: upgrade it", version, len(steps))
	}
	for ; version < len(steps); version++ {
		if _, err := tx.conn.Exec(ctx, steps[version]+"UPDATE gitkeel_schema SET version = version + 1"); err != nil {
			return fmt.Errorf("set up the schema in PostgreSQL: %w", err)
		}
	}
	return tx.Commit(ctx)
}
