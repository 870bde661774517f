package main

import (
	"context"
	"encoding/xml"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/bench/internal/engine"
	"github.com/gitkeel/gitkeel/bench/internal/jobs"
	"github.com/gitkeel/gitkeel/bench/internal/report"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

// The test binary is also the suite's workers.
func TestMain(m *testing.M) {
	if child, err := jobs.Child(context.Background()); err != nil {
		os.Exit(1)
	} else if !child {
		m.Run()
	}
}

// bench runs the command, and returns its tables and what it saved.
func bench(t *testing.T, args ...string) (string, *report.Report) {
	t.Helper()
	gittest.Need(t, "git")
	saved := filepath.Join(t.TempDir(), "results.json")
	var out, log strings.Builder
	args = append([]string{"-small", "-scale=0.01", "-runs=1", "-json", saved}, args...)
	if err := run(t.Context(), args, &out, &log); err != nil {
		t.Fatalf("%v\n%s", err, &log)
	}
	reports, err := report.Load(saved)
	if err != nil {
		t.Fatal(err)
	}
	return out.String(), reports[0]
}

func TestCoreJobs(t *testing.T) {
	t.Parallel()
	svg := filepath.Join(t.TempDir(), "chart.svg")
	tables, r := bench(t, "-svg", svg)
	chart, err := os.ReadFile(svg)
	if err == nil {
		err = xml.Unmarshal(chart, new(struct{}))
	}
	if err != nil || len(r.Rows) != 12 {
		t.Fatalf("%d rows: %v", len(r.Rows), err)
	}
	for _, row := range r.Rows {
		if !strings.Contains(tables, row.Title) || !strings.Contains(string(chart), row.Title) {
			t.Errorf("%s is not shown", row.Job)
		}
		for _, name := range engine.Names() {
			got := row.Results[name]
			sized := row.Job != "core/clone" || name != engine.Git
			if !got.Unsupported && (got.Time() == 0 || sized && got.Samples[0].Resident == 0 || got.Answer == "" && !engine.IsPeer(name)) {
				t.Errorf("%s, %s: %+v", row.Job, name, got)
			}
		}
	}
}

func TestOtherJobs(t *testing.T) {
	t.Parallel()
	tables, r := bench(t, "-soak=500ms", "-jobs=^(scale|large|odb|upkeep|refs|history|soak)")
	if len(r.Rows) != 17 {
		t.Errorf("%d rows, want 17", len(r.Rows))
	}
	for _, row := range r.Rows {
		if len(row.Results[engine.Gitkeel].Samples) != 1 || !strings.Contains(tables, row.Title) {
			t.Errorf("%s is not shown", row.Job)
		}
	}
}

func TestGivenRepository(t *testing.T) {
	source := gittest.History(t, "--object-format=sha256")
	profiles := t.TempDir()
	_, r := bench(t, "-jobs=index-pack|serve-fetch|core/push", "-engines=git,gitkeel,go-git-v5", "-profile", profiles, source.Path(""))
	for _, row := range r.Rows {
		if row.Results[engine.Gitkeel].Answer == "" || !row.Results[engine.GoGit5].Unsupported {
			t.Errorf("%s: %+v", row.Job, row.Results)
		}
	}
	if files, _ := os.ReadDir(profiles); len(files) != 3 {
		t.Errorf("%d profiles", len(files))
	}
}

func TestTimeoutIsAResult(t *testing.T) {
	tables, _ := bench(t, "-jobs=index-pack|serve-clone", "-engines=go-git-v6", "-timeout=1ns")
	if strings.Count(tables, "over 1e-09 s") != 2 {
		t.Error(tables)
	}
}

func TestBadArguments(t *testing.T) {
	for want, args := range map[string][]string{
		"no job matches":   {"-jobs=nothing"},
		"unknown engine":   {"-engines=svn"},
		"must be positive": {"-runs=0"},
		"needs a JSON":     {"-load"},
		"not a repository": {t.TempDir()},
	} {
		if err := run(t.Context(), args, io.Discard, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", args, err)
		}
	}
}

func TestClusterJobs(t *testing.T) {
	t.Parallel()
	gittest.Need(t, "versitygw")
	tables, r := bench(t, "-jobs=^cluster/")
	if len(r.Rows) != 2 || !strings.Contains(tables, "cold clone") || !strings.Contains(tables, "rows and indexes") {
		t.Errorf("got %s", tables)
	}
}
