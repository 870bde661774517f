package attributes

import (
	"crypto/sha256"
	"slices"
	"strings"
	"sync"

	"github.com/gitkeel/gitkeel/internal/wildmatch"
)

// Dir holds the rules in force in one directory. It is immutable.
type Dir struct {
	*treeSettings
	rules     []rule // Those that can still match, strongest first.
	infoRules int    // How many of the first rules come from Options.Info.
	files     *fileList

	keyOnce sync.Once
	key     Key

	costOnce sync.Once
	cost     cost
}

// treeSettings is what all the Dirs of one tree share.
type treeSettings struct {
	opts   Options
	macros macros
	sum    func() [sha256.Size]byte // The hash, computed once.
}

// rule is a line of an attributes file, as it applies in the file's directory or
// in one below it.
type rule struct {
	rests   []*wildmatch.Pattern // The parts of the line's pattern that are left to match there.
	dirOnly bool
	attrs   []Attr
}

// fileList is a linked list of the files whose rules were added to a Dir and its
// parents, the latest first.
type fileList struct {
	file   *File
	nested bool // The file is below the top level, so it cannot define macros.
	prev   *fileList
}

// New returns the top directory of a tree, whose .gitattributes is root.
func New(root *File, opts *Options) *Dir {
	d := &Dir{treeSettings: &treeSettings{}}
	d.sum = sync.OnceValue(d.hash)
	if opts != nil {
		d.opts = *opts
		d.opts.Only = slices.Clone(opts.Only)
	}
	builtin := Parse("[builtin]", []byte("[attr]binary -diff -merge -text"))
	weakestFirst := []*File{builtin, d.opts.Global, root, d.opts.Info}
	d.macros = defineMacros(weakestFirst, d.opts.Only)
	for _, f := range weakestFirst {
		rules := d.addFile(f, false)
		d.rules, d.infoRules = append(rules, d.rules...), len(rules)
	}
	return d
}

// Enter returns the subdirectory of d that has the name. file is the
// subdirectory's .gitattributes, or nil if it has none.
func (d *Dir) Enter(name string, file *File) *Dir {
	if file == nil && d.sameInSubdirs() {
		return d
	}
	sub := &Dir{treeSettings: d.treeSettings, files: d.files}
	// The new file outranks those above it, but not Options.Info.
	sub.rules = d.descend(make([]rule, 0, len(d.rules)), d.rules[:d.infoRules], name)
	sub.infoRules = len(sub.rules)
	sub.rules = append(sub.rules, sub.addFile(file, true)...)
	sub.rules = d.descend(sub.rules, d.rules[d.infoRules:], name)
	return sub
}

// sameInSubdirs reports whether d's rules apply unchanged in every subdirectory.
func (d *Dir) sameInSubdirs() bool {
	return !slices.ContainsFunc(d.rules, func(r rule) bool { return !wildmatch.Floats(r.rests) })
}

// descend appends the rules that can still match in the subdirectory.
func (d *Dir) descend(below, rules []rule, name string) []rule {
	for _, r := range rules {
		r.rests = wildmatch.Enter(r.rests, name, d.opts.IgnoreCase)
		if len(r.rests) > 0 {
			below = append(below, r)
		}
	}
	return below
}

// addFile records a file in a Dir under construction and returns its rules,
// strongest first.
func (d *Dir) addFile(f *File, nested bool) []rule {
	if f == nil {
		return nil
	}
	d.files = &fileList{file: f, nested: nested, prev: d.files}
	if d.opts.Warn != nil {
		for _, w := range f.warningsAt(nested) {
			d.opts.Warn(w)
		}
	}
	var rules []rule
	for _, l := range slices.Backward(f.lines) {
		attrs := d.macros.relevant(l.attrs)
		if len(attrs) == 0 {
			continue
		}
		for i := range l.pattern.choices {
			rules = append(rules, rule{l.pattern.choices[i : i+1], l.pattern.dirOnly, attrs})
		}
	}
	return rules
}

// warningsAt returns the file's warnings, and for a nested file also one for each
// macro that it defines.
func (f *File) warningsAt(nested bool) []Warning {
	placed := File{name: f.name, Warnings: slices.Clip(f.Warnings)}
	for _, l := range f.lines {
		if nested && l.macro != "" {
			placed.warn(l.number, "ignored: the macro %q is defined outside the top level", l.macro)
		}
	}
	return placed.Warnings
}

// Get returns one attribute of the file in d that has the name. A name with a
// final slash is a directory's.
func (d *Dir) Get(name, attr string) Attr {
	found := Attr{Name: attr}
	d.assignments(name, func(a Attr) bool {
		if a.Name == attr {
			found = a
		}
		return a.Name != attr
	})
	return found
}

// All returns the attributes of the file in d that has the name, except the
// unspecified. Their order is that of "git check-attr -a" for this file alone.
func (d *Dir) All(name string) []Attr {
	order := nameOrder{}
	order.add(d.files, nil)
	return order.sort(d.specified(name))
}

func (d *Dir) specified(name string) []Attr {
	var attrs []Attr
	decided := map[string]bool{}
	d.assignments(name, func(a Attr) bool {
		wanted := len(d.opts.Only) == 0 || slices.Contains(d.opts.Only, a.Name)
		if wanted && !decided[a.Name] && a.State != Unspecified {
			attrs = append(attrs, a)
		}
		decided[a.Name] = true
		return true
	})
	return attrs
}

// assignments yields what the matching rules say, strongest first. A macro is
// followed by its expansion if its strongest assignment sets it.
func (d *Dir) assignments(name string, yield func(Attr) bool) {
	name, isDir := strings.CutSuffix(name, "/")
	decided := make([]bool, 32) // By macro. A constant size stays off the heap.
	if n := len(d.macros.bodies); n > len(decided) {
		decided = make([]bool, n)
	}
	// A stack of lists to yield. Within a list the last attribute is the strongest.
	pending := make([][]Attr, 0, 8)
	for i := range d.rules {
		r := &d.rules[i]
		if r.dirOnly && !isDir || !wildmatch.MatchName(r.rests, name, d.opts.IgnoreCase) {
			continue
		}
		for pending = append(pending, r.attrs); len(pending) > 0; {
			attrs := pending[len(pending)-1]
			pending = pending[:len(pending)-1]
			if len(attrs) == 0 {
				continue
			}
			a := attrs[len(attrs)-1]
			if !yield(a) {
				return
			}
			pending = append(pending, attrs[:len(attrs)-1])
			if m, ok := d.macros.index[a.Name]; ok && !decided[m] {
				decided[m] = true
				if a.State == Set {
					pending = append(pending, d.macros.bodies[m])
				}
			}
		}
	}
}

// nameOrder ranks attribute names as git lists them: by first appearance in the
// files that it has read.
type nameOrder map[string]int

// add ranks the names in files, oldest file first. It skips known, which is a tail
// of that list and has been ranked already.
func (o nameOrder) add(files, known *fileList) {
	if files == known {
		return
	}
	o.add(files.prev, known)
	rank := func(name string) {
		if _, ok := o[name]; !ok {
			o[name] = len(o)
		}
	}
	for _, l := range files.file.lines {
		if l.macro != "" && files.nested {
			continue
		}
		rank(l.macro)
		for _, a := range l.attrs {
			rank(a.Name)
		}
	}
}

func (o nameOrder) sort(attrs []Attr) []Attr {
	slices.SortFunc(attrs, func(a, b Attr) int { return o[a.Name] - o[b.Name] })
	return attrs
}
