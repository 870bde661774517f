package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestFindsWhatOneSystemLacks(t *testing.T) {
	dir := t.TempDir()
	for name, content := range map[string]string{
		"go.mod": "module example.test/m\ngo 1.26\n",
		"m.go":   "package m\nimport \"syscall\"\nfunc Sync() { _ = syscall.Flock(0, 0) }\n",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o666); err != nil {
			t.Fatal(err)
		}
	}
	if err := check(dir, "darwin"); err != nil {
		t.Error(err)
	}
	if err := check(dir, "windows"); !strings.Contains(fmt.Sprint(err), "undefined: syscall.Flock") {
		t.Errorf("on Windows: %v", err)
	}
}
