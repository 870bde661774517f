package client

import (
	"context"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// ListRefs returns the refs of the remote at address that start with one of the
// prefixes. Without prefixes it returns them all.
func ListRefs(ctx context.Context, address string, prefixes []string, opts Options) ([]refs.Ref, error) {
	conn, err := NewConn(address, opts)
	if err != nil {
		return nil, err
	}
	var list []refs.Ref
	err = conn.Converse(ctx, protocol.UploadPack, "list", func() (err error) {
		list, err = conn.Refs(ctx, prefixes)
		return err
	})
	return list, err
}

// ObjectSizes returns the size of each of the objects that the remote at address has.
func ObjectSizes(ctx context.Context, address string, ids []object.ID, opts Options) (map[object.ID]int64, error) {
	conn, err := NewConn(address, opts)
	if err != nil {
		return nil, err
	}
	var sizes map[object.ID]int64
	err = conn.Converse(ctx, protocol.UploadPack, "ask", func() (err error) {
		sizes, err = conn.Sizes(ctx, ids)
		return err
	})
	if err != nil {
		return nil, err
	}
	return sizes, nil
}
