// Crosscheck type-checks the module in the current directory for other systems:
//
//	go run ./internal/tools/crosscheck darwin windows
//
// It takes seconds, where compiling every dependency for each takes minutes.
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
		c.now = listed{}
		if err := d.Decode(&c.now); err != nil {
			return err
		} else if err := c.check(); err != nil {
			return err
		}
	}
	return nil
}

type checker struct {
	files *token.FileSet
	done  map[string]*types.Package
	now   listed
}

func (c *checker) check() (err error) {
	if c.done[c.now.ImportPath] != nil {
		return nil
	}
	files := make([]*ast.File, len(c.now.GoFiles))
	for i, name := range c.now.GoFiles {
		if files[i], err = parser.ParseFile(c.files, filepath.Join(c.now.Dir, name), nil, parser.SkipObjectResolution); err != nil {
			return err
		}
	}
	config := types.Config{Importer: c, IgnoreFuncBodies: c.now.Standard}
	c.done[c.now.ImportPath], err = config.Check(c.now.ImportPath, c.files, files, nil)
	return err
}

// Import implements [types.Importer].
func (c *checker) Import(path string) (*types.Package, error) {
	if vendored, ok := c.now.ImportMap[path]; ok {
		path = vendored
	}
	if pkg := c.done[path]; pkg != nil {
		return pkg, nil
	}
	return nil, fmt.Errorf("%s is not listed", path)
}
