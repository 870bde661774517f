//go:build unix

package doctest

import (
	"io"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/storage"
)

func TestScriptHelperOfTheManual(t *testing.T) {
	page, err := os.ReadFile("../../../docs/external-odb.md")
	if err != nil {
		t.Fatal(err)
	}
	git := gittest.Init(t, "--bare")
	// Syncing every file system is right for a helper, and too slow for a test.
	git.Write("helper", "sync() { :; }\n"+regexp.MustCompile("(?s)#!/bin/sh\n[^`]*").FindString(string(page)))
	repo, err := storage.Open(t.Context(), git.Dir, &storage.Options{RunHelpers: true, Config: []string{
		"odb.shelf.scriptCommand=sh helper", "odb.shelf.minSize=1", "odb.shelf.required=true",
	}})
	if err != nil {
		t.Fatal(err)
	}
	defer repo.Close()
	id, err := repo.WriteBlob(t.Context(), "", -1, strings.NewReader("pixels"))
	if err != nil || len(git.Objects()) > 0 {
		t.Fatalf("%v; the repository has %v", err, git.Objects())
	}
	blob, err := repo.Read(t.Context(), id)
	if err != nil {
		t.Fatal(err)
	}
	defer blob.Close()
	if content, err := io.ReadAll(blob); err != nil || string(content) != "pixels" {
		t.Errorf("read %q, %v", content, err)
	}
}
