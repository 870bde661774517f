package reach

import (
	"fmt"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/attributes"
)

// selected is the attribute that stands for a sparse checkout's verdict.
const selected = "selected"

// scope is what is left of some lists of sparse-checkout patterns inside one
// directory. A file is wanted if all the lists want it. Scopes are immutable.
type scope []listScope

// In a list, the last pattern that matches a path decides. If none does, the
// verdict on its directory stands.
type listScope struct {
	rules    *attributes.Dir
	fallback bool
}

// newScope returns the scope of the top directory. The patterns are those of
// gitignore, which match as those of gitattributes do, so they are recast as
// attribute lines.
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

func appendRule(b []byte, line string) []byte {
	pattern := strings.TrimRight(line, " ")
	if slashes := len(pattern) - len(strings.TrimRight(pattern, `\`)); slashes%2 == 1 && pattern != line {
		pattern += " "
	}
	verdict := selected
	if strings.HasPrefix(pattern, "!") {
		pattern, verdict = pattern[1:], "-"+selected
	}
	if pattern == "" || line[0] == '#' {
		return b
	}
	// An attribute line gives these two beginnings a meaning.
	if pattern[0] == '!' {
		pattern = `\` + pattern
	} else if rest, ok := strings.CutPrefix(pattern, "[attr]"); ok {
		pattern = "[atr]" + rest
	}
	pattern = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\r", `\r`).Replace(pattern)
	return fmt.Appendf(b, "\"%s\" %s\n", pattern, verdict)
}

// wants judges an entry. A directory's name ends in a slash.
func (l listScope) wants(name string) bool {
	state := l.rules.Get(name, selected).State
	return state == attributes.Set || state == attributes.Unspecified && l.fallback
}

func (s scope) wants(file []byte) bool {
	return !slices.ContainsFunc(s, func(l listScope) bool { return !l.wants(string(file)) })
}

// cost returns the steps that wants or enter takes.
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

func (s scope) enter(dir []byte) (below scope) {
	for _, l := range s {
		below = append(below, listScope{l.rules.Enter(string(dir), nil), l.wants(string(dir) + "/")})
	}
	return below
}

// scopes numbers the distinct scopes of a walk. That of the top is 0.
type scopes struct {
	list  []scope
	nodes map[scopeStep]int // A trie over the scopes' lists.
	ends  map[int]uint32    // From the trie's leaves to places in list.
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
		if node = all.nodes[step]; node == 0 {
			node = len(all.nodes) + 1
			all.nodes[step] = node
		}
	}
	n, ok := all.ends[node]
	if !ok {
		n = uint32(len(all.list))
		all.ends[node], all.list = n, append(all.list, s)
	}
	return n
}
