package main

import (
	"bufio"
	"context"
	"io"
	"strings"
)

// eachLine calls fn for each line of in. It flushes out before it waits for
// more, so that another program can send a line and wait for the answer.
func eachLine(ctx context.Context, in io.Reader, out *bufio.Writer, fn func(line string) error) error {
	lines := bufio.NewReaderSize(flushFirst{interruptible(ctx, in), out}, 64<<10)
	for {
		line, err := lines.ReadString('\n')
		if err == io.EOF && line == "" {
			return nil
		}
		if err != nil && err != io.EOF {
			return err
		}
		if err := fn(strings.TrimSuffix(strings.TrimSuffix(line, "\n"), "\r")); err != nil {
			return err
		}
	}
}

// flushFirst is a reader that flushes out before each read of in.
type flushFirst struct {
	in  io.Reader
	out *bufio.Writer
}

func (f flushFirst) Read(p []byte) (int, error) {
	if err := f.out.Flush(); err != nil {
		return 0, err
	}
	return f.in.Read(p)
}

// interruptible returns a reader of in that fails when ctx ends, even while it
// waits at a terminal.
func interruptible(ctx context.Context, in io.Reader) io.Reader {
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { w.CloseWithError(context.Cause(ctx)) })
	go func() {
		_, err := io.Copy(w, in)
		w.CloseWithError(err)
	}()
	return r
}
