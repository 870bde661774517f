package odbtest_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/odbtest"
	"github.com/gitkeel/gitkeel/object"
)

// audited is a backend of one's own: it reports each download from another.
type audited struct {
	external.Backend
	report func(id object.ID)
}

func (a audited) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	a.report(id)
	return a.Backend.Get(ctx, id)
}

func TestAudited(t *testing.T) {
	odbtest.Run(t, func(testing.TB) external.Backend {
		return audited{external.NewMemory(), func(object.ID) {}}
	}, nil)
}

// One call of Run, in TestAudited, shows that this backend keeps the contract.
func Example() {
	backend := audited{external.NewMemory(), func(id object.ID) { fmt.Println("getting", id) }}
	id, err := object.SHA1.ParseID("e69de29bb2d1d6434b8b29ae775ad8c2e48c5391")
	if err != nil {
		log.Fatal(err)
	}
	_, err = backend.Get(context.Background(), id)
	fmt.Println("not found:", errors.Is(err, object.ErrNotFound))
	// Output:
	// getting e69de29bb2d1d6434b8b29ae775ad8c2e48c5391
	// not found: true
}
