package packtest_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/pack/packtest"
)

// announcing is a store of one's own, which reports what another retires.
type announcing struct {
	pack.Store
	report func(names []string)
}

func (a announcing) Retire(ctx context.Context, names []string) error {
	a.report(names)
	return a.Store.Retire(ctx, names)
}

func TestAnnouncing(t *testing.T) {
	packtest.Run(t, func(*testing.T) pack.Store { return announcing{pack.NewMemory(), func([]string) {}} })
}

// TestAnnouncing is all it takes to show that this store keeps the contract.
func Example() {
	store := announcing{pack.NewMemory(), func(names []string) { fmt.Println("retiring", names) }}
	fmt.Println(store.Retire(context.Background(), []string{"pack-a.idx", "pack-a.pack"}))
	// Output:
	// retiring [pack-a.idx pack-a.pack]
	// <nil>
}
