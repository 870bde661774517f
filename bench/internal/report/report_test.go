package report

import (
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func took(times ...time.Duration) *Result {
	r := new(Result)
	for _, t := range times {
		r.Samples = append(r.Samples, Sample{Time: t})
	}
	return r
}

func TestSavedReportsMerge(t *testing.T) {
	figures := []Figure{{"rate", 12345, "a second"}, {"heap", 151, "MB"}}
	var paths []string
	for _, rows := range [][]Row{{
		{Job: "a", Title: "A", Results: map[string]*Result{"gitkeel": took(time.Hour), "go-git-v6": {Over: time.Minute}}},
	}, {
		{Job: "a", Results: map[string]*Result{"gitkeel": took(9e9, 1.5e9, 1e9), "git": took(1e9, 3e9)}},
		{Job: "b", Title: "B", Results: map[string]*Result{"gitkeel": {Samples: []Sample{{Figures: figures}}}}},
	}} {
		paths = append(paths, filepath.Join(t.TempDir(), "results.json"))
		r := &Report{Corpus: "repo", Objects: 1234567, PackBytes: 999_600, Machine: "A machine", Rows: rows}
		if err := r.Save(paths[len(paths)-1]); err != nil {
			t.Fatal(err)
		}
	}
	reports, err := Load(paths...)
	if err != nil || len(reports) != 1 {
		t.Fatal(reports, err)
	}
	const want = `repo: 1,234,567 objects, 1 MB. A machine.

| Time | gitkeel | git | go-git-v6 | gitkeel / git |
| ---- | ------: | --: | --------: | ------------: |
| A    |   1.5 s | 2 s | over 60 s |          0.75 |

| Figure  |         gitkeel |
| ------- | --------------: |
| B: rate | 12,345 a second |
| B: heap |          151 MB |
`
	var got strings.Builder
	if err := reports[0].WriteTables(&got); err != nil || got.String() != want {
		t.Errorf("%v\n%s", err, &got)
	}
}
