package storeid

import (
	"context"
	"fmt"
	"os"

	"github.com/gitkeel/gitkeel/external"
)

// RootFolder is the folder, in a server's root, that has the server's bindings.
const RootFolder = ".gitkeel"

// A store also remembers which roots it has served, each as a record
// "roots/DIGEST". A root cannot remember that itself when its own disk is the one
// that is not mounted.
func rootRecord(root string) (name string, content []byte) {
	host, _ := os.Hostname() // Without one, the path alone names the root.
	return "roots/" + digest(host, root), encode("root", field{"path", &root}, field{"host", &host})
}

// AddRoot records that a store is used by the server at root on this machine.
func AddRoot(ctx context.Context, store external.RecordStore, root string) error {
	name, content := rootRecord(root)
	listed, err := hasRecord(ctx, store, name)
	if listed || err != nil {
		return err
	}
	if err := store.PutRecord(ctx, name, content); err != nil {
		return fmt.Errorf("record the server in its store: %w", err)
	}
	return nil
}

// HasRoot reports whether AddRoot has been called for root on this machine.
func HasRoot(ctx context.Context, store external.RecordStore, root string) (bool, error) {
	name, _ := rootRecord(root)
	return hasRecord(ctx, store, name)
}
