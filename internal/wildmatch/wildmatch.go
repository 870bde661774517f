// Package wildmatch matches paths against git's patterns, as gitignore(5)
// describes them.
//
// A pattern is a list with one glob for each path component, so a caller that
// walks a tree can match one directory at a time. Matching costs at most the
// length of the pattern times the length of the path.
package wildmatch

import (
	"strings"
)

// Pattern is a compiled pattern, or the rest of one. It is immutable.
type Pattern struct {
	deep bool // Any number of directories may come before this component.
	glob glob
	next *Pattern
	text string // The source from this component on.
}

// Compile reads a pattern. The error says why git would match nothing with it.
func Compile(pattern string) (*Pattern, error) {
	var first *Pattern
	link, deep := &first, false
	for text := pattern; ; {
		g, n, err := compileGlob(text)
		if err != nil {
			return nil, err
		}
		doubleStar := n >= 2 && strings.Trim(text[:n], "*") == ""
		last := n == len(text)
		rest, plainSlash := strings.CutPrefix(text[n:], "/")
		if !plainSlash {
			rest = strings.TrimPrefix(rest, `\/`)
		}
		// Only "**/" can stand for nothing. Any other "**" is a "*" as well.
		if !doubleStar || !plainSlash {
			*link = &Pattern{deep: deep || doubleStar, glob: g, text: text}
			link = &(*link).next
		}
		if last {
			return first, nil
		}
		text, deep = rest, doubleStar
	}
}

// Match reports whether a slash-separated path matches a pattern. With fold,
// ASCII letters match in either case. A malformed pattern matches nothing.
func Match(pattern, path string, fold bool) bool {
	p, err := Compile(pattern)
	if err != nil {
		return false
	}
	rests := []*Pattern{p}
	for {
		name, below, isDir := strings.Cut(path, "/")
		if !isDir {
			return MatchName(rests, name, fold)
		}
		rests, path = Enter(rests, name, fold), below
	}
}

// Enter takes what is left to match of one pattern in some directory, and
// returns what is left in its subdirectory: nothing, if no path there can
// match. At the top, all that is left is the pattern itself. Enter does not
// change its argument, and may return it.
func Enter(rests []*Pattern, dir string, fold bool) []*Pattern {
	if Floats(rests) {
		return rests
	}
	var below []*Pattern
	for _, p := range rests {
		if p.deep {
			below = append(below, p)
		}
		if p.next != nil && p.glob.match(dir, fold) {
			if p.next.deep {
				// Every longer rest would have to pass through this one.
				return []*Pattern{p.next}
			}
			below = append(below, p.next)
		}
	}
	return below
}

// Floats reports whether rests is a name at any depth, which [Enter] leaves as
// it is.
func Floats(rests []*Pattern) bool {
	return len(rests) == 1 && rests[0].deep && rests[0].next == nil
}

// MatchName reports whether a name matches in the directory where rests is left.
func MatchName(rests []*Pattern, name string, fold bool) bool {
	if len(rests) == 0 {
		return false
	}
	shortest := rests[len(rests)-1]
	return shortest.next == nil && shortest.glob.match(name, fold)
}

// String returns a pattern that matches what p does.
func (p *Pattern) String() string {
	if p.deep {
		return "**/" + p.text
	}
	return p.text
}

// Cost is the most steps that matching one name takes.
type Cost struct {
	Fixed, PerByte int64
}

// Add includes what [Enter] or [MatchName] does with rests.
func (c *Cost) Add(rests []*Pattern, fold bool) {
	for _, p := range rests {
		if c.Fixed++; fold || !p.glob.exact && !p.glob.bySuffix {
			c.PerByte += int64(len(p.glob.tokens))
		}
	}
}
