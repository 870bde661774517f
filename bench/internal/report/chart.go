package report

import (
	"errors"
	"fmt"
	"html"
	"io"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/bench/internal/engine"
)

// The chart's layout, in pixels.
const (
	chartWidth = 840
	barsLeft   = 330
	gitWidth   = 190          // Of git's bar, in every row.
	barLimit   = 2 * gitWidth // A longer bar is cut.
	barPitch   = 14
	rowPitch   = 3*barPitch + 12
	rowsTop    = 84
)

// The chart brings its own background, since an image cannot tell what page it is on.
const (
	paper, edge, ink, faint     = "#ffffff", "#d0d7de", "#1f2328", "#59636e"
	ourColor, gitColor, goColor = "#0969da", "#8c959f", "#e3b778"
)

// WriteChart draws as SVG the times of the jobs whose names have a prefix.
func (r *Report) WriteChart(w io.Writer, prefix string) error {
	var rows canvas
	y := rowsTop
	for _, row := range r.Rows {
		if strings.HasPrefix(row.Job, prefix) && row.Results[engine.Git].Time() > 0 && row.Results[engine.Gitkeel] != nil {
			rows.row(y, row)
			y += rowPitch
		}
	}
	if y == rowsTop {
		return errors.New("no job to draw was run by both gitkeel and git")
	}
	var c canvas
	fmt.Fprintf(&c, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img" `+
		`font-family="system-ui, 'Segoe UI', Helvetica, Arial, sans-serif">`+"\n", chartWidth, y+30)
	fmt.Fprintln(&c, "<title>Time of gitkeel, git and go-git for each job</title>")
	fmt.Fprintf(&c, `<rect x="0.5" y="0.5" width="%d" height="%d" rx="8" fill="%s" stroke="%s"/>`+"\n", chartWidth-1, y+29, paper, edge)
	c.text(20, 32, 17, ink, `font-weight="600"`, "Time on "+r.Corpus+", relative to git. Shorter is faster.")
	for i, key := range [][2]string{{ourColor, "gitkeel"}, {gitColor, "git"}, {goColor, "go-git, the faster of v5 and v6"}} {
		x := barsLeft + []int{0, 80, 135}[i]
		c.rect(x, 53, 12, key[0])
		c.text(x+18, 63, 13, ink, "", key[1])
	}
	c.WriteString(rows.String())
	c.text(20, y+14, 11, faint, "", r.heading())
	fmt.Fprintln(&c, "</svg>")
	_, err := io.WriteString(w, c.String())
	return err
}

type canvas struct{ strings.Builder }

func (c *canvas) row(y int, row Row) {
	ours, git := row.Results[engine.Gitkeel], row.Results[engine.Git]
	unit := git.Time()
	c.text(barsLeft-12, y+barPitch+10, 13, ink, `text-anchor="end"`, row.Title)
	label := ours.time()
	if t := ours.Time(); t > 0 {
		label += " (" + ratio(float64(t)/float64(unit)) + ")"
	}
	c.text(c.bar(y, ours, unit, ourColor), y+10, 12, ourColor, `font-weight="600"`, label)
	y += barPitch
	c.text(c.bar(y, git, unit, gitColor), y+10, 11, faint, "", git.time())
	y += barPitch
	if peer := better(row.Results[engine.GoGit5], row.Results[engine.GoGit6]); peer != nil {
		c.text(c.bar(y, peer, unit, goColor), y+10, 11, faint, "", peer.time())
	}
}

// bar draws a result, and returns the x of its label. A bar that is cut short,
// or that stands for a timeout, ends in an arrowhead.
func (c *canvas) bar(y int, r *Result, unit time.Duration, color string) int {
	t := max(r.Time(), r.Over)
	if t == 0 {
		return barsLeft
	}
	full := max(1, int(gitWidth*float64(t)/float64(unit)))
	width := min(full, barLimit)
	c.rect(barsLeft, y, width, color)
	if full > width || r.Over > 0 {
		fmt.Fprintf(c, `<path d="M%d %dl8 6l-8 6z" fill="%s"/>`+"\n", barsLeft+width+2, y, color)
		width += 10
	}
	return barsLeft + width + 6
}

func (c *canvas) rect(x, y, width int, color string) {
	fmt.Fprintf(c, `<rect x="%d" y="%d" width="%d" height="12" fill="%s"/>`+"\n", x, y, width, color)
}

func (c *canvas) text(x, y, size int, color, attributes, s string) {
	fmt.Fprintf(c, `<text x="%d" y="%d" font-size="%d" fill="%s" %s>%s</text>`+"\n", x, y, size, color, attributes, html.EscapeString(s))
}

// better prefers the shorter time, then a timeout, then any result.
func better(a, b *Result) *Result {
	ta, tb := a.Time(), b.Time()
	switch {
	case ta > 0 && (tb == 0 || ta <= tb):
		return a
	case tb > 0 || a == nil || b != nil && b.Over > 0:
		return b
	}
	return a
}
