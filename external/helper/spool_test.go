package helper

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

func TestSpoolMovesOffADiskThatFails(t *testing.T) {
	content := gittest.Noise(1, 3*maxInMemory)
	s := &spool{dir: t.TempDir()}
	defer s.Close()
	if _, err := s.Write(content[:2*maxInMemory]); err != nil {
		t.Fatal(err)
	}

	// From here on the file can be read but not written, as on a full disk.
	full := filepath.Join(s.dir, "full")
	if err := errors.Join(s.file.Close(), os.WriteFile(full, content[:2*maxInMemory], 0o666)); err != nil {
		t.Fatal(err)
	}
	var err error
	if s.file, err = os.Open(full); err != nil {
		t.Fatal(err)
	}
	if _, err := s.Write(content[2*maxInMemory:]); err != nil {
		t.Fatal(err)
	}
	if got, err := io.ReadAll(s.reader()); err != nil || !bytes.Equal(got, content) {
		t.Errorf("got %d other bytes, %v", len(got), err)
	}
}
