package odbtest_test

import (
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/odbtest"
)

func newBackend(testing.TB) external.Backend { return external.NewMemory() }

func TestBackend(t *testing.T) { odbtest.Run(t, newBackend, nil) }

func BenchmarkBackend(b *testing.B) { odbtest.Benchmark(b, newBackend) }
