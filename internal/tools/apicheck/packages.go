package main

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"slices"
	"strings"
)

// packageLines describes the public packages of the module in dir, from the
// compiler's export data.
func packageLines(dir string) ([]string, error) {
	// The third column is empty for dependencies, commands and packages of tests alone.
	const format = "{{.ImportPath}}\t{{.Export}}\t{{if and (not .DepOnly) (ne .Name `main`) .GoFiles}}{{.Module.Path}}{{end}}"
	list, err := output(dir, "go", "list", "-export", "-deps", "-f", format, "./...")
	if err != nil {
		return nil, err
	}
	exports := map[string]string{}
	load := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	var lines []string
	for row := range strings.Lines(list) { // A package comes after those that it imports.
		fields := strings.Split(strings.TrimSuffix(row, "\n"), "\t")
		path, module := fields[0], fields[2]
		exports[path] = fields[1]
		if module == "" || isInternal(path) {
			continue
		}
		pkg, err := load.Import(path)
		if err != nil {
			return nil, err
		}
		w := walker{pkg: pkg, module: module + "/", seen: map[*types.TypeName]bool{}}
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				w.object(pkg.Scope().Lookup(name))
			}
		}
		lines = append(lines, w.lines...)
	}
	return lines, nil
}

func isInternal(path string) bool { return slices.Contains(strings.Split(path, "/"), "internal") }

// walker writes one line for each thing in a package that a user can depend on.
type walker struct {
	pkg    *types.Package
	module string
	seen   map[*types.TypeName]bool
	lines  []string
}

func (w *walker) emit(format string, args ...any) {
	w.lines = append(w.lines, "pkg "+w.path(w.pkg)+", "+fmt.Sprintf(format, args...))
}

func (w *walker) path(p *types.Package) string { return strings.TrimPrefix(p.Path(), w.module) }

func (w *walker) object(obj types.Object) {
	switch obj := obj.(type) {
	case *types.Const:
		w.emit("const %s %s = %s", obj.Name(), w.text(obj.Type()), obj.Val().ExactString())
	case *types.Var:
		w.emit("var %s %s", obj.Name(), w.text(obj.Type()))
	case *types.Func:
		w.emit("func %s%s", obj.Name(), w.signature(obj.Signature()))
	case *types.TypeName:
		if obj.IsAlias() {
			w.emit("type %s = %s", obj.Name(), w.text(types.Unalias(obj.Type())))
		} else {
			w.named(obj.Type().(*types.Named))
		}
	}
}

func (w *walker) named(t *types.Named) {
	if w.seen[t.Obj()] {
		return
	}
	w.seen[t.Obj()] = true
	name := types.TypeString(t, w.qualify)
	switch u := t.Underlying().(type) {
	case *types.Struct:
		w.emit("type %s struct", name)
		w.fields(name, u)
	case *types.Interface:
		// One line names all the methods, because one more breaks every implementation.
		var methods []string
		for m := range u.Methods() {
			methods = append(methods, m.Name())
			w.emit("type %s interface, %s%s", name, m.Name(), w.signature(m.Signature()))
		}
		w.emit("type %s interface { %s }", name, strings.Join(methods, ", "))
	default:
		w.emit("type %s %s", name, w.text(u))
	}
	byValue := types.NewMethodSet(t)
	for m := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		receiver, method := name, m.Obj().(*types.Func)
		if byValue.Lookup(method.Pkg(), method.Name()) == nil {
			receiver = "*" + name
		}
		if method.Exported() {
			w.emit("method (%s) %s%s", receiver, method.Name(), w.signature(method.Signature()))
		}
	}
}

func (w *walker) fields(owner string, s *types.Struct) {
	for f := range s.Fields() {
		t := f.Type()
		if p, ok := t.(*types.Pointer); ok {
			t = p.Elem()
		}
		inner, isStruct := t.Underlying().(*types.Struct)
		switch {
		case f.Exported() && f.Embedded():
			w.emit("type %s struct, embedded %s", owner, w.text(f.Type()))
		case f.Exported():
			w.emit("type %s struct, %s %s", owner, f.Name(), w.text(f.Type()))
		case f.Embedded() && isStruct: // Users see only the fields that it promotes.
			w.fields(owner, inner)
		}
	}
}

func (w *walker) qualify(p *types.Package) string {
	if p == w.pkg {
		return ""
	}
	return w.path(p)
}

// text spells a type without the names of parameters, which are free to change.
// It also describes any type in it that users can reach but not name.
func (w *walker) text(t types.Type) string {
	switch t := t.(type) {
	case *types.Signature:
		return "func" + w.signature(t)
	case *types.Pointer:
		return "*" + w.text(t.Elem())
	case *types.Slice:
		return "[]" + w.text(t.Elem())
	case *types.Map:
		return "map[" + w.text(t.Key()) + "]" + w.text(t.Elem())
	case *types.Named:
		if p := t.Obj().Pkg(); p != nil && (isInternal(p.Path()) || !t.Obj().Exported()) {
			w.named(t.Origin())
		}
		for arg := range t.TypeArgs().Types() {
			w.text(arg)
		}
	}
	return types.TypeString(t, w.qualify)
}

func (w *walker) signature(s *types.Signature) string {
	var text string
	var constraints []string
	for p := range s.TypeParams().TypeParams() {
		constraints = append(constraints, p.String()+" "+w.text(p.Constraint()))
	}
	if constraints != nil {
		text = "[" + strings.Join(constraints, ", ") + "]"
	}
	params, results := w.tuple(s.Params()), w.tuple(s.Results())
	if s.Variadic() {
		last := len(params) - 1
		params[last] = "..." + strings.TrimPrefix(params[last], "[]")
	}
	text += "(" + strings.Join(params, ", ") + ")"
	if len(results) > 1 {
		return text + " (" + strings.Join(results, ", ") + ")"
	}
	return strings.Join(append([]string{text}, results...), " ")
}

func (w *walker) tuple(t *types.Tuple) (texts []string) {
	for v := range t.Variables() {
		texts = append(texts, w.text(v.Type()))
	}
	return texts
}
