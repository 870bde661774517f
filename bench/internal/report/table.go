package report

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/gitkeel/gitkeel/bench/internal/engine"
)

// WriteTables writes the report as Markdown that is aligned for a terminal too.
func (r *Report) WriteTables(w io.Writer) error {
	var b strings.Builder
	fmt.Fprintln(&b, r.heading())
	for _, t := range []table{r.times(), r.memory(), r.packs(), r.figures()} {
		t.write(&b)
	}
	_, err := io.WriteString(w, b.String())
	return err
}

// engines returns those that have a result, in order.
func (r *Report) engines() []string {
	return slices.DeleteFunc(engine.Names(), func(name string) bool {
		return !slices.ContainsFunc(r.Rows, func(row Row) bool { return row.Results[name] != nil })
	})
}

func (r *Report) times() table {
	t := table{slices.Concat([]string{"Time"}, r.engines(), []string{"gitkeel / git"})}
	for _, row := range r.Rows {
		var cells []string
		for _, name := range r.engines() {
			cells = append(cells, row.Results[name].time())
		}
		ours, git := row.Results[engine.Gitkeel].summary(), row.Results[engine.Git].summary()
		t.add(row.Title, append(cells, share(float64(ours.Time), float64(git.Time))))
	}
	return t
}

func (r *Report) memory() table {
	t := table{slices.Concat([]string{"Peak resident memory"}, r.engines(), []string{"gitkeel's heap"})}
	for _, row := range r.Rows {
		var cells []string
		for _, name := range r.engines() {
			cells = append(cells, row.Results[name].summary().resident())
		}
		t.add(row.Title, append(cells, size(row.Results[engine.Gitkeel].summary().Heap)))
	}
	return t
}

func (r *Report) packs() table {
	t := table{slices.Concat([]string{"Pack size"}, r.engines(), []string{"gitkeel / git"})}
	for _, row := range r.Rows {
		var cells []string
		for _, name := range r.engines() {
			cells = append(cells, size(row.Results[name].summary().Pack))
		}
		ours, git := row.Results[engine.Gitkeel].summary(), row.Results[engine.Git].summary()
		t.add(row.Title, append(cells, share(float64(ours.Pack), float64(git.Pack))))
	}
	return t
}

func (r *Report) figures() table {
	t := table{{"Figure", "gitkeel"}}
	for _, row := range r.Rows {
		for _, f := range row.Results[engine.Gitkeel].summary().Figures {
			t.add(row.Title+": "+f.Name, []string{quantity(f.Value, f.Unit)})
		}
	}
	return t
}

// time returns the median time, or why there is none.
func (r *Result) time() string {
	switch {
	case r == nil:
		return ""
	case r.Over > 0:
		return fmt.Sprintf("over %g s", r.Over.Seconds())
	case r.Unsupported:
		return "unsupported"
	case r.Failure != "":
		return "failed"
	}
	return duration(r.Time())
}

func (s Sample) resident() string {
	if s.Under {
		return "under " + size(s.Resident)
	}
	return size(s.Resident)
}

// share returns the cell for gitkeel's measurement over git's. It is blank
// unless both are known.
func share(ours, git float64) string {
	if ours <= 0 || git <= 0 {
		return ""
	}
	return ratio(ours / git)
}

func ratio(x float64) string {
	if x < 0.1 {
		return fmt.Sprintf("%.3f", x)
	}
	return fmt.Sprintf("%.2f", x)
}

func duration(d time.Duration) string {
	return scaled(float64(d), "ns", "µs", "ms", "s")
}

func size(n int64) string { return scaled(float64(n), "B", "kB", "MB", "GB") }

// scaled picks among units that grow by a thousand. Zero is unknown, and blank.
func scaled(v float64, units ...string) string {
	if v == 0 {
		return ""
	}
	for v >= 999.5 && len(units) > 1 {
		v, units = v/1000, units[1:]
	}
	return quantity(v, units[0])
}

func quantity(v float64, unit string) string { return strings.TrimSpace(number(v) + " " + unit) }

// number keeps three digits, or the whole part if that is longer.
func number(v float64) string {
	if math.Abs(v) < 999.5 {
		return strconv.FormatFloat(v, 'g', 3, 64)
	}
	s := strconv.FormatFloat(v, 'f', 0, 64)
	for i := len(s) - 3; i > 0 && s[i-1] != '-'; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}

// table is a header and rows.
type table [][]string

// add adds a row unless all its cells are blank.
func (t *table) add(title string, cells []string) {
	if strings.Join(cells, "") != "" {
		*t = append(*t, append([]string{title}, cells...))
	}
}

func (t table) write(b *strings.Builder) {
	if len(t) == 1 {
		return
	}
	widths := make([]int, len(t[0]))
	for _, row := range t {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	rule := []string{strings.Repeat("-", widths[0])}
	for _, width := range widths[1:] {
		rule = append(rule, strings.Repeat("-", width-1)+":")
	}
	b.WriteString("\n")
	for _, row := range slices.Insert(t, 1, rule) {
		fmt.Fprintf(b, "| %-*s |", widths[0], row[0])
		for i, cell := range row[1:] {
			fmt.Fprintf(b, " %*s |", widths[i+1], cell)
		}
		b.WriteString("\n")
	}
}
