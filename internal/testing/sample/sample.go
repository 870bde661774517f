// Package sample keeps files as a past release wrote them, so that a test can
// show that this one still reads them. A sample is a zip archive in the testdata
// directory of the test's package. It is written once, by the first run of the
// test, and then committed.
package sample

import (
	"archive/zip"
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

// Open unpacks testdata/NAME.zip into a temporary directory, and returns that.
//
// If there is no such archive, it makes one of the directory that write fills,
// and fails the test. A new version of a format gets a new name: a sample is
// never written again.
func Open(t *testing.T, name string, write func(dir string)) string {
	t.Helper()
	path, dir := filepath.Join("testdata", name+".zip"), t.TempDir()
	archive, err := zip.OpenReader(path)
	if errors.Is(err, fs.ErrNotExist) {
		write(dir)
		if !t.Failed() {
			err = save(path, dir)
		}
		t.Fatalf("%s was missing. If it is new, commit it. Error in writing it: %v", path, err)
	}
	if err != nil {
		t.Fatal(err)
	}
	defer archive.Close()
	if err := os.CopyFS(dir, archive); err != nil {
		t.Fatal(err)
	}
	return dir
}

func save(path, dir string) error {
	var data bytes.Buffer
	w := zip.NewWriter(&data)
	if err := errors.Join(w.AddFS(os.DirFS(dir)), w.Close(), os.MkdirAll(filepath.Dir(path), 0o777)); err != nil {
		return err
	}
	return os.WriteFile(path, data.Bytes(), 0o666)
}
