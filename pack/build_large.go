package pack

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack/internal/deflate"
	"github.com/gitkeel/gitkeel/pack/internal/delta"
)

// This file keeps large objects out of memory in a pack that is sent. One that goes
// out whole is compressed in parts, at its receiver's pace. And one that has no
// other version beside it is judged by its start, so that it is seldom loaded at all.

const (
	// minStreamed is the size from which an object counts as large.
	minStreamed = 2 * deflate.ChunkSize

	// probeSize is how much of its start an object is judged by.
	probeSize = 16 * delta.SketchPiece
)

// streams reports whether an item is compressed in parts if it goes out whole.
func (b *build) streams(it *item) bool {
	return !b.keep && it.role == roleEncode && it.Size >= minStreamed
}

// maxResults bounds the results that a worker makes of an item.
func (b *build) maxResults(it *item) int {
	if !b.streams(it) {
		return 1
	}
	const framing = 4 // A last short chunk, zlib's header and trailer, and the end.
	return int(it.Size/deflate.ChunkSize) + framing
}

// onlyVersion reports whether no other item of a sorted list has the path of list[i].
func onlyVersion(list []*item, i int) bool {
	hint := list[i].hint
	return (i == 0 || list[i-1].hint != hint) && (i == len(list)-1 || list[i+1].hint != hint)
}

// encodeByProbe is encode for a large object from the source that is the only
// version of its path. It reads the object once, and searches for a base only if
// the start of the object resembles something in the window.
func (m *matcher) encodeByProbe(ctx context.Context, c *candidate) (base *candidate, err error) {
	// These are read first, because a source may serve one object at a time.
	sketches, err := m.sketchWindow(ctx, c)
	if err != nil {
		return nil, err
	}
	r, err := m.open(ctx, c.item)
	if err != nil {
		return nil, err
	}
	content := &largeContent{matcher: m, target: c, source: r}
	defer content.close()
	start, err := content.peek()
	if err != nil {
		return nil, err
	}
	alike := slices.ContainsFunc(sketches, func(s *delta.Sketch) bool { return s.MayCover(start) })

	// A batch that is not leading may wait long, and must not keep a download open.
	if alike || !m.backlog.leads(m.work) {
		if err := m.loadFrom(ctx, c, r); err != nil {
			return nil, err
		}
		content.close()
	}
	if alike {
		return m.encode(ctx, c)
	}
	m.count(c)
	return nil, content.send(ctx)
}

// sketchWindow returns the sketches of the candidates that could be a target's base.
func (m *matcher) sketchWindow(ctx context.Context, target *candidate) (sketches []*delta.Sketch, err error) {
	for _, base := range m.recent {
		if base.Type != target.Type || base.Size < target.Size/2 {
			continue
		}
		sketch, err := m.sketch(ctx, base)
		if err != nil {
			return nil, err
		}
		sketches = append(sketches, sketch)
		m.unloadIfCrowded(base)
	}
	return sketches, nil
}

// largeContent feeds a large object to the compressor. It reads from memory for as
// long as the matcher keeps the object there, and otherwise from the source.
type largeContent struct {
	*matcher
	target *candidate
	source *object.Reader // At offset. Nil if it is not open.
	offset int64
}

// peek returns the sketch of the object's start, and leaves the source where it was.
func (l *largeContent) peek() (*delta.Sketch, error) {
	start := make([]byte, probeSize)
	if err := readContent(l.source, l.target.ID, start, false); err != nil {
		return nil, err
	}
	rest := l.source.ReadCloser
	l.source.ReadCloser = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(start), rest), rest}
	sketch := new(delta.Sketch)
	sketch.Add(start)
	return sketch, nil
}

// send passes the whole object to the writer, in parts.
func (l *largeContent) send(ctx context.Context) error {
	c := l.target
	var sketch *delta.Sketch // Later objects may want one, and there is no content to make it from.
	if c.content == nil && c.sketch == nil {
		sketch = new(delta.Sketch)
	}
	parts := &partWriter{ctx: ctx, matcher: l.matcher, item: c.item}
	err := deflate.Stream(parts, c.Size, l.effort, func(p []byte, last bool) error {
		if err := l.read(ctx, p, last); err != nil {
			return err
		}
		if sketch != nil {
			sketch.Add(p)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if sketch != nil {
		c.sketch = sketch
	}
	l.backlog.put(l.work, encoded{item: c.item, continued: true})
	return nil
}

func (l *largeContent) read(ctx context.Context, p []byte, last bool) error {
	if content := l.target.content; content != nil {
		l.offset += int64(copy(p, content[l.offset:]))
		return nil
	}
	if l.source == nil {
		if err := l.reopen(ctx); err != nil {
			return err
		}
	}
	l.offset += int64(len(p))
	return readContent(l.source, l.target.ID, p, last)
}

// reopen goes back to the source after the matcher has let go of the content.
func (l *largeContent) reopen(ctx context.Context) error {
	if err := l.await(ctx, true); err != nil {
		return err
	}
	source, err := l.open(ctx, l.target.item)
	if err != nil {
		return err
	}
	l.source = source
	if _, err := io.CopyN(io.Discard, source, l.offset); err != nil {
		return fmt.Errorf("read object %s again: %w", l.target.ID, err)
	}
	return nil
}

func (l *largeContent) close() {
	if l.source != nil {
		_ = l.source.Close()
		l.source = nil
	}
}

// partWriter makes a result of each write, and then waits for room for the next.
type partWriter struct {
	ctx     context.Context
	matcher *matcher
	item    *item
	begun   bool
}

func (w *partWriter) Write(p []byte) (int, error) {
	m := w.matcher
	m.backlog.put(m.work, encoded{item: w.item, data: slices.Clone(p), size: w.item.Size, continued: w.begun, unfinished: true})
	w.begun = true
	return len(p), m.await(w.ctx, false)
}
