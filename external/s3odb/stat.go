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

// Stat implements external.Backend. It lists for as long as each page settles
// enough of the ids to pay for itself, and asks about the rest one by one, in
// parallel.
func (s *Store) Stat(ctx context.Context, ids []object.ID) ([]object.Info, error) {
	ids = slices.Compact(slices.SortedFunc(slices.Values(ids), object.ID.Compare))
	found, ids, err := s.statByListing(ctx, ids)
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	group, asking := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for _, id := range ids {
		if asking.Err() != nil {
			break
		}
		group.Go(func() error {
			entry, err := s.bucket.Client.StatObject(asking, s.bucket.Name, s.key(id), minio.StatObjectOptions{})
			if err = s.bucket.Explain(asking, s.key(id), err); errors.Is(err, s3client.ErrNoKey) {
				return nil
			} else if err != nil {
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

// statByListing takes sorted ids, and returns too those that it has not settled.
func (s *Store) statByListing(ctx context.Context, ids []object.ID) (found []object.Info, rest []object.ID, _ error) {
	if len(ids) < pageCost {
		return nil, ids, nil
	}
	first := s.key(ids[0])
	rest, listed := ids, 0
	for info, err := range s.listAfter(ctx, first[:len(first)-1]) {
		if err != nil {
			return nil, nil, err
		}
		passed, ok := slices.BinarySearchFunc(rest, info.ID, object.ID.Compare)
		if rest = rest[passed:]; ok {
			found, rest = append(found, info), rest[1:]
		}
		listed++
		if len(rest) == 0 || listed%pageSize == 0 && len(ids)-len(rest) < listed/pageSize*pageCost {
			return found, rest, nil
		}
	}
	return found, nil, nil
}
