package odbtest_test

import (
	"flag"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/odbtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

func TestBenchmarksRun(t *testing.T) {
	gittest.Heavy(t)
	benchtime := flag.Lookup("test.benchtime").Value
	defer benchtime.Set(benchtime.String()) //nolint:errcheck // It parsed before.
	if err := benchtime.Set("1x"); err != nil {
		t.Fatal(err)
	}
	passed := 0
	testing.Benchmark(func(b *testing.B) {
		odbtest.Benchmark(b, func(b testing.TB) external.Backend {
			b.Cleanup(func() {
				if !b.Failed() {
					passed++
				}
			})
			return external.NewMemory()
		})
	})
	if passed != 6 {
		t.Errorf("%d of 6 benchmarks passed", passed)
	}
}
