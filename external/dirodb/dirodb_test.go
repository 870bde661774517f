package dirodb_test

import (
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/dirodb"
	"github.com/gitkeel/gitkeel/external/odbtest"
)

// Package dirstore, which does the work, has the other tests.
func TestConformance(t *testing.T) {
	odbtest.Run(t, func(t testing.TB) external.Backend {
		store, err := dirodb.Open(t.Context(), t.TempDir(), "app")
		if err != nil {
			t.Fatal(err)
		}
		return store
	}, nil)
}
