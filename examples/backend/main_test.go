package main

import (
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/odbtest"
)

func TestContract(t *testing.T) {
	odbtest.Run(t, func(testing.TB) external.Backend { return new(shelf) }, nil)
}

func Example() {
	main()
	// Output: on the shelf: a blob of 10000 bytes
}
