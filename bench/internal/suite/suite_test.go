package suite

import (
	"context"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/bench/internal/corpus"
	"github.com/gitkeel/gitkeel/bench/internal/engine"
)

func TestEnginesTakeTurnsAndMustAgree(t *testing.T) {
	for _, wrong := range []string{"", engine.Gitkeel, engine.GoGit6} {
		var order []string
		job := Job{Name: "test", Run: func(_ context.Context, t *Trial) error {
			order = append(order, t.EngineName)
			if t.Answer = "right"; t.EngineName == wrong {
				t.Answer = "wrong"
			}
			return nil
		}}
		opts := Options{Engines: []string{engine.Git, engine.Gitkeel, engine.GoGit6}, Runs: 2, PeerRuns: 1, Verify: true}
		row, err := Run(t.Context(), job, &corpus.Corpus{Format: "sha1", Dir: t.TempDir()}, opts, io.Discard)
		if (err != nil) != (wrong == engine.Gitkeel) {
			t.Errorf("with %q wrong: %v", wrong, err)
		}
		for name, result := range row.Results {
			if strings.Contains(result.Failure, `"wrong"`) != (name == wrong) {
				t.Errorf("with %q wrong, %s has %+v", wrong, name, result)
			}
		}
		if want := []string{engine.Git, engine.Gitkeel, engine.GoGit6, engine.Gitkeel, engine.Git}; !slices.Equal(order, want) {
			t.Errorf("the order was %q", order)
		}
	}
}
