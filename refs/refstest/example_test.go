package refstest_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/refs/refstest"
)

// audited is a store of one's own: it reports what another is asked to do.
type audited struct {
	refs.Store
	report func(name string)
}

func (a audited) Apply(ctx context.Context, tx refs.Transaction) error {
	for _, u := range tx.Updates {
		a.report(u.Name)
	}
	return a.Store.Apply(ctx, tx)
}

func TestAudited(t *testing.T) {
	refstest.Run(t, func(*testing.T, object.Format) refs.Store {
		return audited{refs.NewMemory(), func(string) {}}
	})
}

// One call of Run, in TestAudited, shows that this store keeps the contract.
func Example() {
	store := audited{refs.NewMemory(), func(name string) { fmt.Println("updating", name) }}
	fmt.Println(store.Apply(context.Background(), refs.Transaction{Updates: []refs.Update{{Name: "HEAD", Target: "refs/heads/main"}}}))
	// Output:
	// updating HEAD
	// <nil>
}
