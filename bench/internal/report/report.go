// Package report holds the results of a run, and shows them as tables and a chart.
//
// A [Report] has a [Row] for each job, a row has a [Result] for each engine, and a
// result has a [Sample] for each run. Every sample is saved as JSON. Medians and
// peaks are worked out only for showing, so saved reports can be merged.
package report

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"time"
)

// Report is the results for one repository. It is what a JSON file holds.
type Report struct {
	Corpus    string `json:"corpus"`
	Objects   int    `json:"objects"`
	PackBytes int64  `json:"packBytes"`
	Machine   string `json:"machine"`
	Rows      []Row  `json:"rows"`
}

// Row is the results of one job.
type Row struct {
	Job     string             `json:"job"`
	Title   string             `json:"title"`
	Results map[string]*Result `json:"results"` // By engine.
}

// Result is the runs of one job by one engine. At most one of the reasons for
// having no time is set.
type Result struct {
	Samples []Sample `json:"samples,omitempty"`
	Answer  string   `json:"answer,omitempty"` // A summary of the output, if it was checked.

	Over        time.Duration `json:"overNs,omitzero"`
	Unsupported bool          `json:"unsupported,omitzero"`
	Failure     string        `json:"failure,omitempty"`
}

// Sample is what one run measured. Sizes are in bytes, and zero if unknown.
type Sample struct {
	Time     time.Duration `json:"ns,omitzero"`
	Resident int64         `json:"peakResident,omitzero"`
	Under    bool          `json:"under,omitzero"` // Resident is only an upper bound.
	Heap     int64         `json:"peakHeap,omitzero"`
	Pack     int64         `json:"pack,omitzero"`
	Figures  []Figure      `json:"figures,omitempty"`
}

// Figure is a measurement that is not compared with git's.
type Figure struct {
	Name  string  `json:"name"`
	Value float64 `json:"value"`
	Unit  string  `json:"unit,omitempty"`
}

// Stopped reports whether the engine did not finish the job.
func (r *Result) Stopped() bool { return r.Over > 0 || r.Unsupported || r.Failure != "" }

// Time returns the median time, or zero unless the engine finished.
func (r *Result) Time() time.Duration { return r.summary().Time }

// summary returns the highest heap and resident peaks, and the median of every
// other measurement. It is zero unless the engine finished.
func (r *Result) summary() (s Sample) {
	if r == nil || r.Stopped() || len(r.Samples) == 0 {
		return s
	}
	for _, run := range r.Samples {
		s.Heap = max(s.Heap, run.Heap)
		if run.Resident > s.Resident {
			s.Resident, s.Under = run.Resident, run.Under
		}
	}
	s.Time = time.Duration(r.median(func(s Sample) float64 { return float64(s.Time) }))
	s.Pack = int64(r.median(func(s Sample) float64 { return float64(s.Pack) }))
	for i, f := range r.Samples[0].Figures {
		f.Value = r.median(func(s Sample) float64 { return s.Figures[i].Value })
		s.Figures = append(s.Figures, f)
	}
	return s
}

func (r *Result) median(of func(Sample) float64) float64 {
	var values []float64
	for _, s := range r.Samples {
		values = append(values, of(s))
	}
	return Median(values)
}

// Median sorts values, of which there is at least one, and returns their median.
func Median(values []float64) float64 {
	slices.Sort(values)
	return (values[len(values)/2] + values[(len(values)-1)/2]) / 2
}

// Save writes the report as JSON.
func (r *Report) Save(path string) error {
	data, err := json.MarshalIndent(r, "", "\t")
	if err != nil {
		return err
	}
	return os.WriteFile(path, append(data, '\n'), 0o666)
}

// Load reads saved reports, and merges those of one repository and machine. A
// later result replaces an earlier one for the same job and engine.
func Load(paths ...string) (reports []*Report, err error) {
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		next := new(Report)
		if err := json.Unmarshal(data, next); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		i := slices.IndexFunc(reports, func(r *Report) bool { return r.heading() == next.heading() })
		if i < 0 {
			reports = append(reports, next)
		} else {
			reports[i].merge(next.Rows)
		}
	}
	return reports, nil
}

func (r *Report) merge(rows []Row) {
	for _, row := range rows {
		i := slices.IndexFunc(r.Rows, func(old Row) bool { return old.Job == row.Job })
		if i < 0 {
			r.Rows = append(r.Rows, row)
			continue
		}
		for name, result := range row.Results {
			r.Rows[i].Results[name] = result
		}
	}
}

func (r *Report) heading() string {
	return fmt.Sprintf("%s: %s objects, %s. %s.", r.Corpus, number(float64(r.Objects)), size(r.PackBytes), r.Machine)
}
