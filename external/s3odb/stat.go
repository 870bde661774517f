package s3odb

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"

	"github.com/gitkeel/gitkeel/internal/s3client"
	"github.com/gitkeel/gitkeel/object"
)

const (
	parallel = 16   // HEAD requests at once.
	pageSize = 1000 // Keys in one page of a listing.
	pageCost = 32   // A page takes about as long as this many HEAD requests.
)

// Stat implements external.Backend. It lists the bucket for as long as that
// answers for more ids than HEAD requests would in the same time. Then it asks
// about the remaining ids one by one, in parallel.
func (s *Store) Stat(ctx context.Context, ids []object.ID) ([]object.Info, error) {
	ids = slices.Compact(slices.SortedFunc(slices.Values(ids), object.ID.Compare))
	found, ids, err := s.statByListing(ctx, ids)
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for _, id := range ids {
		if groupCtx.Err() != nil {
			break
		}
		group.Go(func() error {
			entry, err := s.bucket.Client.StatObject(groupCtx, s.bucket.Name, s.key(id), minio.StatObjectOptions{})
			err = s.bucket.Explain(groupCtx, s.key(id), err)
			if errors.Is(err, s3client.ErrNoKey) {
				return nil
			}
			if err != nil {
				return fmt.Errorf("stat %w", err)
			}
			mu.Lock()
			defer mu.Unlock()
			found = append(found, blob(id, entry.Size))
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return found, ctx.Err()
}

// statByListing looks for sorted ids in a listing. It returns the blobs that it
// found, and the ids that the listing had not reached when it stopped.
func (s *Store) statByListing(ctx context.Context, ids []object.ID) (found []object.Info, rest []object.ID, _ error) {
	if len(ids) < pageCost {
		return nil, ids, nil
	}
	first := s.key(ids[0]) // Without its last byte, it sorts just before itself.
	rest, listed := ids, 0
	for info, err := range s.listAfter(ctx, first[:len(first)-1]) {
		if err != nil {
			return nil, nil, err
		}
		passed, ok := slices.BinarySearchFunc(rest, info.ID, object.ID.Compare)
		rest = rest[passed:]
		if ok {
			found, rest = append(found, info), rest[1:]
		}
		listed++
		answered, pages := len(ids)-len(rest), listed/pageSize
		headsAreCheaper := listed%pageSize == 0 && answered < pages*pageCost
		if len(rest) == 0 || headsAreCheaper {
			return found, rest, nil
		}
	}
	return found, nil, nil
}
