package reach

import (
	"fmt"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/attributes"
)

// selected is the attribute that the rules made from sparse patterns set on the
// paths that they want, and unset on those that they exclude.
const selected = "selected"

// scope is what is left of some lists of sparse-checkout patterns inside one
// directory. A file is wanted if all the lists want it. Scopes are immutable.
type scope []listScope

// listScope is the scope of one list of patterns. The last pattern that matches a
// path decides. If none matches, the verdict on the path's directory stands.
type listScope struct {
	rules    *attributes.Dir
	fallback bool // The verdict on this directory.
}

// newScope returns the scope of the top directory. Sparse patterns are written as
// in gitignore, and match as the patterns of gitattributes do. So each is rewritten
// as an attribute line, and package attributes does the matching.
func newScope(lists [][]byte) (s scope) {
	for _, list := range lists {
		var lines []byte
		for line := range strings.Lines(strings.TrimPrefix(string(list), "\xef\xbb\xbf")) {
			lines = appendRule(lines, strings.TrimSuffix(strings.TrimSuffix(line, "\n"), "\r"))
		}
		s = append(s, listScope{rules: attributes.New(attributes.Parse("sparse", lines), nil)})
	}
	return s
}

// appendRule appends the attribute line for one line of patterns. A blank line or
// a comment adds nothing.
func appendRule(b []byte, line string) []byte {
	// Trailing spaces are dropped, except for one that a backslash escapes.
	pattern := strings.TrimRight(line, " ")
	backslashes := len(pattern) - len(strings.TrimRight(pattern, `\`))
	if backslashes%2 == 1 && pattern != line {
		pattern += " "
	}
	verdict := selected
	if strings.HasPrefix(pattern, "!") {
		pattern, verdict = pattern[1:], "-"+selected
	}
	if pattern == "" || line[0] == '#' {
		return b
	}
	// In an attribute line, "!" and "[attr]" at the start are special. Spell them in
	// another way that matches the same names.
	if pattern[0] == '!' {
		pattern = `\` + pattern
	}
	if rest, ok := strings.CutPrefix(pattern, "[attr]"); ok {
		pattern = "[atr]" + rest
	}
	pattern = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\r", `\r`).Replace(pattern)
	return fmt.Appendf(b, "\"%s\" %s\n", pattern, verdict)
}

// wants reports whether the list wants an entry. A directory's name ends in a slash.
func (l listScope) wants(name string) bool {
	state := l.rules.Get(name, selected).State
	return state == attributes.Set || state == attributes.Unspecified && l.fallback
}

func (s scope) wants(file []byte) bool {
	return !slices.ContainsFunc(s, func(l listScope) bool { return !l.wants(string(file)) })
}

// cost returns how many steps of matching wants or enter takes for an entry.
func (s scope) cost(entry []byte, isDir bool) (steps int64) {
	name := string(entry)
	if isDir {
		name += "/"
	}
	for _, l := range s {
		steps += l.rules.Cost(name)
	}
	return steps
}

// enter returns the scope of a subdirectory.
func (s scope) enter(dir []byte) (below scope) {
	for _, l := range s {
		below = append(below, listScope{l.rules.Enter(string(dir), nil), l.wants(string(dir) + "/")})
	}
	return below
}

// scopes gives equal scopes the same number, so that a walk can tell when it meets
// a tree again under the same patterns. The scope of the top directory has number 0.
//
// A scope is a slice, and cannot be a map's key. So the scopes are kept in a trie,
// with one step for each of their lists.
type scopes struct {
	list  []scope           // By number.
	nodes map[scopeStep]int // The node that each step leads to. The root is 0.
	ends  map[int]uint32    // The number of the scope that ends at a node.
}

type scopeStep struct {
	from     int
	rules    attributes.Key
	fallback bool
}

func newScopes(top scope) *scopes {
	all := &scopes{nodes: map[scopeStep]int{}, ends: map[int]uint32{}}
	all.number(top)
	return all
}

func (all *scopes) number(s scope) uint32 {
	node := 0
	for _, l := range s {
		step := scopeStep{node, l.rules.Key(), l.fallback}
		node = all.nodes[step]
		if node == 0 {
			node = len(all.nodes) + 1
			all.nodes[step] = node
		}
	}
	n, ok := all.ends[node]
	if !ok {
		n = uint32(len(all.list))
		all.ends[node] = n
		all.list = append(all.list, s)
	}
	return n
}
