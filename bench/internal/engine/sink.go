package engine

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
)

// Sink reads objects to their end. It is not safe for concurrent use.
type Sink struct {
	// Check makes it hash them too, which would distort a timing.
	Check bool

	objects, bytes int64
	sum            uint64
	buf            [64 << 10]byte
}

// Add reads one object.
func (s *Sink) Add(typ string, content io.Reader) error {
	s.objects++
	if !s.Check {
		_, err := io.CopyBuffer(discard{}, content, s.buf[:])
		return err
	}
	h := sha256.New()
	h.Write([]byte(typ))
	n, err := io.CopyBuffer(h, content, s.buf[:])
	s.bytes += n
	s.sum += binary.BigEndian.Uint64(h.Sum(nil))
	return err
}

func (s *Sink) addOpened(typ string, open func() (io.ReadCloser, error)) error {
	r, err := open()
	if err != nil {
		return err
	}
	return errors.Join(s.Add(typ, r), r.Close())
}

// String summarizes the objects that were checked. Their order does not change it.
func (s *Sink) String() string {
	return fmt.Sprintf("%d objects, %d bytes, sum %016x", s.objects, s.bytes, s.sum)
}

// discard is like io.Discard, but has no ReadFrom, which would make a copy use
// a small buffer in place of the sink's.
type discard struct{}

func (discard) Write(p []byte) (int, error) { return len(p), nil }

// eachListed calls fn with the id and the rest of each line of a list.
func eachListed(list string, fn func(id, rest string) error) error {
	data, err := os.ReadFile(list)
	if err != nil {
		return err
	}
	for line := range strings.Lines(string(data)) {
		id, rest, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		if err := fn(id, rest); err != nil {
			return fmt.Errorf("object %s: %w", id, err)
		}
	}
	return nil
}

// convertFile opens one file and creates another, and calls convert with both.
// The output is buffered.
func convertFile(from, to string, convert func(in *os.File, out io.Writer) error) error {
	in, err := os.Open(from)
	if err != nil {
		return err
	}
	defer in.Close()
	out, err := os.Create(to)
	if err != nil {
		return err
	}
	buffered := bufio.NewWriter(out)
	return errors.Join(convert(in, buffered), buffered.Flush(), out.Close())
}
