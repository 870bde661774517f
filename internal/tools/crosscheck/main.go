// Crosscheck type-checks the module in the current directory for other systems:
//
//	go run ./internal/tools/crosscheck darwin windows
//
// It asks "go list" which files each system would build, and runs go/types on them.
// That takes seconds, where compiling every dependency for each system takes minutes.
package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"os/exec"
	"path/filepath"
)

func main() {
	for _, system := range os.Args[1:] {
		if err := check(".", system); err != nil {
			fmt.Fprintf(os.Stderr, "crosscheck: %s: %v\n", system, err)
			os.Exit(1)
		}
	}
}

// listed is a package as "go list" describes it.
type listed struct {
	ImportPath, Dir string
	GoFiles         []string
	ImportMap       map[string]string
	Standard        bool
}

func check(dir, system string) error {
	cmd := exec.Command("go", "list", "-deps", "-json=ImportPath,Dir,GoFiles,ImportMap,Standard", "./...")
	cmd.Dir, cmd.Env, cmd.Stderr = dir, append(os.Environ(), "GOOS="+system, "CGO_ENABLED=0"), os.Stderr
	list, err := cmd.Output()
	if err != nil {
		return err
	}
	c := checker{files: token.NewFileSet(), done: map[string]*types.Package{"unsafe": types.Unsafe}}
	for d := json.NewDecoder(bytes.NewReader(list)); d.More(); { // A package comes after those that it imports.
		c.current = listed{}
		if err := d.Decode(&c.current); err != nil {
			return err
		}
		if err := c.check(); err != nil {
			return err
		}
	}
	return nil
}

type checker struct {
	files   *token.FileSet
	done    map[string]*types.Package // The checked packages, by import path.
	current listed                    // The package being checked.
}

func (c *checker) check() (err error) {
	if c.done[c.current.ImportPath] != nil {
		return nil
	}
	files := make([]*ast.File, len(c.current.GoFiles))
	for i, name := range c.current.GoFiles {
		files[i], err = parser.ParseFile(c.files, filepath.Join(c.current.Dir, name), nil, parser.SkipObjectResolution)
		if err != nil {
			return err
		}
	}
	config := types.Config{Importer: c, IgnoreFuncBodies: c.current.Standard}
	c.done[c.current.ImportPath], err = config.Check(c.current.ImportPath, c.files, files, nil)
	return err
}

// Import implements [types.Importer].
func (c *checker) Import(path string) (*types.Package, error) {
	if vendored, ok := c.current.ImportMap[path]; ok {
		path = vendored
	}
	if pkg := c.done[path]; pkg != nil {
		return pkg, nil
	}
	return nil, fmt.Errorf("%s is not listed", path)
}
