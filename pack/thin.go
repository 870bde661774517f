package pack

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack/internal/deflate"
)

// completeThin appends the bases that the pack left out, and resolves what is
// built on them. It takes the deltas in pack order, as git does. Resolving an
// earlier delta may yield the base of a later one, and that base must then not
// be appended.
func (r *resolver) completeThin(ctx context.Context) error {
	var wanted []object.ID
	for id, nodes := range r.waiting {
		if nodes != nil {
			wanted = append(wanted, id)
		}
	}
	slices.SortFunc(wanted, func(a, b object.ID) int { return cmp.Compare(r.waiting[a][0], r.waiting[b][0]) })
	for _, id := range wanted {
		if r.waiting[id] == nil || r.opts.Base == nil {
			continue
		}
		base, err := r.opts.Base(ctx, id)
		if errors.Is(err, object.ErrNotFound) {
			continue // It may yet turn up in the pack.
		}
		if err == nil {
			err = errors.Join(r.appendBase(ctx, id, base), base.Close())
		}
		if err != nil {
			return fmt.Errorf("delta base %s: %w", id, err)
		}
		root := int32(len(r.entries) - 1)
		r.walk.add()
		for _, node := range r.takeWaiting(id) {
			r.walk.adopt(root, node)
		}
		if err := r.walk.run(ctx, []int32{root}); err != nil {
			return err
		}
	}
	for _, id := range wanted {
		if r.waiting[id] != nil {
			return corruptf("pack has %d unresolved deltas: base %s is missing", r.deferred-r.resolved, id)
		}
	}
	// The appended entries change the pack's count, and so its checksum.
	if _, err := r.file.WriteAt(appendPackHeader(nil, uint32(len(r.entries))), 0); err != nil {
		return err
	}
	sum, err := checksumOf(ctx, r.format, r.file, r.end)
	if err != nil {
		return err
	}
	r.checksum = r.format.ID(sum)
	return nil
}

// appendBase adds a whole entry to the file, checking that it is the object id.
func (r *resolver) appendBase(ctx context.Context, id object.ID, base *object.Reader) error {
	file, crc := io.NewOffsetWriter(r.file, r.end), crc32.NewIEEE()
	out := bufio.NewWriter(io.MultiWriter(file, crc))
	_, _ = out.Write(appendEntryHeader(nil, base.Type, base.Size)) // Flush reports any error.
	content := cancelable{ctx, object.Verify(object.Info{ID: id, Type: base.Type, Size: base.Size}, base)}
	err := deflate.Stream(out, base.Size, deflate.Quick, func(p []byte, last bool) error {
		_, err := io.ReadFull(content, p)
		if err == nil && last {
			_, err = io.Copy(io.Discard, content) // An empty object has not been checked yet.
		}
		return err
	})
	if err := cmp.Or(err, out.Flush()); err != nil {
		return err
	}
	written, err := file.Seek(0, io.SeekCurrent)
	r.entries = append(r.entries, indexEntry{r.end, crc.Sum32(), id})
	r.end += written
	r.appendedBytes += base.Size
	return err
}
