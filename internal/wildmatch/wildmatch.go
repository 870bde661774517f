// Package wildmatch matches paths against git's patterns, as gitignore(5)
// describes them.
//
// A pattern is a list with one glob for each path component, so a caller that
// walks a tree can match one directory at a time. In each directory the caller
// holds the pattern's "rests": the tails of the list that are still to be matched
// from there, longest first. At the top, the only rest is the whole pattern.
// [Enter] computes the rests of a subdirectory, and [MatchName] tests a name.
//
// For example, "a/**/b/c" has the rest "**/b/c" in the directory a. In a/b it has
// two, "**/b/c" and "c", because "**" may or may not have covered that b.
//
// Matching costs at most the length of the pattern times the length of the path.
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
		// "**/" can stand for no directory at all, so it gets no component and
		// only makes the next one deep. Any other "**" must also match one name.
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

// Enter takes the rests of one pattern in some directory, and returns its rests
// in the subdirectory dir. The result is empty if no path there can match. Enter
// does not change its argument, and may return it.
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
				// A longer rest could match only by reaching this one later, and
				// this one already matches at any depth. So it alone is enough.
				return []*Pattern{p.next}
			}
			below = append(below, p.next)
		}
	}
	return below
}

// Floats reports whether rests is a single "**/NAME", which matches in the same
// way at every depth. [Enter] returns such rests unchanged.
func Floats(rests []*Pattern) bool {
	return len(rests) == 1 && rests[0].deep && rests[0].next == nil
}

// MatchName reports whether a name in a directory matches, given the pattern's
// rests in that directory.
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
	Fixed, PerByte int64 // A name of n bytes takes Fixed + n*PerByte.
}

// Add adds the steps that one call of [Enter] or [MatchName] takes with rests.
func (c *Cost) Add(rests []*Pattern, fold bool) {
	for _, p := range rests {
		c.Fixed++
		if fold || !p.glob.exact && !p.glob.bySuffix {
			c.PerByte += int64(len(p.glob.tokens))
		}
	}
}
