package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

const defaultBatchFormat = "%(objectname) %(objecttype) %(objectsize)"

// batch prints objects for cat-file --batch and --batch-check.
type batch struct {
	repo    *storage.Repository
	out     *bufio.Writer
	format  []string // Literal text at even indexes, and field names at odd ones.
	content bool     // Whether each object's content follows its line.
}

func newBatch(repo *storage.Repository, out *bufio.Writer, format string, content bool) (*batch, error) {
	b := &batch{repo: repo, out: out, content: content}
	for {
		text, rest, more := strings.Cut(format, "%(")
		b.format = append(b.format, text)
		if !more {
			return b, nil
		}
		field, rest, closed := strings.Cut(rest, ")")
		if !closed || !slices.Contains([]string{"objectname", "objecttype", "objectsize", "rest"}, field) {
			return nil, fmt.Errorf("unknown format element %q: want objectname, objecttype, objectsize or rest", field)
		}
		b.format = append(b.format, field)
		format = rest
	}
}

// printAll prints every packed and loose object.
func (b *batch) printAll(ctx context.Context, unordered bool) error {
	if unordered && b.content {
		return b.repo.ReadEach(ctx, func(info object.Info, content io.Reader) error { return b.print(info, "", content) })
	}
	for id, err := range b.repo.Objects(ctx) {
		if err != nil {
			return err
		}
		if err := b.printObject(ctx, id, ""); err != nil {
			return err
		}
	}
	return nil
}

// printRequested prints the object that each line of in names.
func (b *batch) printRequested(ctx context.Context, in io.Reader) error {
	return eachLine(ctx, in, b.out, func(name string) error {
		var rest string
		if i := strings.IndexAny(name, " \t"); i >= 0 && slices.Contains(b.format, "rest") {
			name, rest = name[:i], strings.TrimLeft(name[i:], " \t")
		}
		id, err := b.repo.Resolve(ctx, name)
		if err == nil {
			err = b.printObject(ctx, id, rest)
		}
		if errors.Is(err, storage.ErrAmbiguousRevision) {
			_, err = fmt.Fprintln(b.out, name, "ambiguous")
		} else if errors.Is(err, storage.ErrUnknownRevision) || errors.Is(err, object.ErrNotFound) {
			_, err = fmt.Fprintln(b.out, name, "missing")
		}
		return err
	})
}

// printObject prints one object. Rest is the value of the field %(rest): what
// followed the object's name on its line of input.
func (b *batch) printObject(ctx context.Context, id object.ID, rest string) error {
	if !b.content {
		info, err := b.repo.Stat(ctx, id)
		if err != nil {
			return err
		}
		return b.print(info, rest, nil)
	}
	r, err := b.repo.Read(ctx, id)
	if err != nil {
		return err
	}
	defer r.Close()
	return b.print(r.Info, rest, r.ReadCloser)
}

func (b *batch) print(info object.Info, rest string, content io.Reader) error {
	line := b.out.AvailableBuffer()
	for i, part := range b.format {
		switch {
		case i%2 == 0:
			line = append(line, part...)
		case part == "objectname":
			line, _ = info.ID.AppendText(line)
		case part == "objecttype":
			line = append(line, info.Type.String()...)
		case part == "objectsize":
			line = strconv.AppendInt(line, info.Size, 10)
		default:
			line = append(line, rest...)
		}
	}
	if _, err := b.out.Write(append(line, '\n')); err != nil || content == nil {
		return err
	}
	if _, err := io.Copy(b.out, content); err != nil {
		return err
	}
	return b.out.WriteByte('\n')
}
