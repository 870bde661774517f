package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
	"unicode"
)

// warnings is a slog.Handler that prints each record as one line for a person to
// read, in the style of git's warnings.
type warnings struct {
	out   io.Writer
	attrs []slog.Attr
}

func (*warnings) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }

func (w *warnings) WithGroup(string) slog.Handler { return w }

func (w *warnings) WithAttrs(attrs []slog.Attr) slog.Handler {
	return &warnings{out: w.out, attrs: slices.Concat(w.attrs, attrs)}
}

func (w *warnings) Handle(_ context.Context, r slog.Record) error {
	line := "warning: " + r.Message
	r = r.Clone()
	r.AddAttrs(w.attrs...)
	r.Attrs(func(a slog.Attr) bool {
		if a.Key == "error" {
			line += ": " + a.Value.String()
		} else {
			line += fmt.Sprintf(" (%s %s)", a.Key, a.Value)
		}
		return true
	})
	// The text may be a helper's or a peer's, which must not drive the terminal.
	_, err := fmt.Fprintln(w.out, strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, line))
	return err
}
