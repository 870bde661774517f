package storage

import (
	"context"
	"io"

	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/internal/hosted"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/liveness"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
)

// home is where a repository keeps what must last, and how its writers and its
// maintainer keep out of each other's way. There are two kinds:
//
//   - A [localHome] is a git directory. Objects are files in it, and locks on files
//     make maintenance wait for writers.
//   - A [hostedHome] is a cluster's servers. Objects are uploaded as packs, and each
//     change is one database transaction that fails if another has come between.
//
// The rest of this package does not know which kind it has.
type home interface {
	// beginWrite starts a change. Until it ends, it is safe to name any object that
	// the caller finds: maintenance will not delete it, or else publishing fails.
	beginWrite(ctx context.Context) (write, error)

	// readFile returns the config or the shallow list, which is empty if there is
	// none. isCurrent reports later, and cheaply, whether it is still the same.
	readFile(file hosted.File) (content []byte, isCurrent func() bool, err error)

	// editFile durably changes that file, with no other change between.
	editFile(ctx context.Context, file hosted.File, edit hosted.Edit) error

	// beginMaintenance makes the caller the only maintainer until it calls end, or
	// fails with ErrBusy. It completes repo, which has not been used yet, with the
	// means to retire packs and to wait for writers.
	beginMaintenance(ctx context.Context, repo *liveness.Repo) (end func(), err error)

	// checkInPlace fails with ErrMoved if the home is not the one that was opened.
	// Call it before what was read there decides a change elsewhere, as in an ODB.
	checkInPlace() error

	// checkStores fails unless the ref and pack stores are this repository's. own is
	// its config file, without includes.
	checkStores(ctx context.Context, own *config.Config) error

	// checkStoreChange fails unless the value of extensions.refStorage or
	// extensions.gitkeelPacks may change in this way.
	checkStoreChange(key, was, is string) error

	// checkCanPruneODB fails unless writers can be held off while blobs are deleted.
	checkCanPruneODB() error

	// configureObjects and configureODBs adjust how those are opened.
	configureObjects(*local.Options)
	configureODBs(*odb.Env)

	close()
}

// write is one change in the making. Its steps are: store objects or add packs,
// publish them together with the refs that name them, and end. It is not safe for
// concurrent use.
type write interface {
	// inside returns the context for the write's work. If a callback starts another
	// write under it, that does not wait for maintenance that waits for this one.
	inside(ctx context.Context) context.Context

	// openDraft readies the write for storeObject. It returns a view of the
	// repository that shows the stored objects even before they are published.
	openDraft(ctx context.Context) (*Repository, error)

	// storeObject stores an object of a known size. It is durable after publish.
	storeObject(ctx context.Context, t object.Type, size int64, content io.Reader) (object.ID, error)

	// addPacks takes packs to publish, and does the slow part of that while no ref
	// is locked.
	addPacks(ctx context.Context, arriving arrivals) error

	// publish makes what was stored and added part of the repository, and applies tx,
	// which may be nil. If a comparison in tx fails, no added pack is published, and
	// publish may be called again with another. After any other failure the packs
	// may be in place with no ref to name them.
	publish(ctx context.Context, tx *refs.Transaction) error

	// updateRefs applies a transaction that needs none of the new objects.
	updateRefs(ctx context.Context, tx refs.Transaction) error

	end(ctx context.Context)
}

// arrivals are the checked packs of a push or a fetch.
type arrivals struct {
	packs   []*incoming
	shallow []object.ID // Commits to add to the shallow list with them.
	view    *Repository // Shows their objects.
}
