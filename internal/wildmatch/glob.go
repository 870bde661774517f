package wildmatch

import (
	"errors"
	"strings"
)

// glob matches one path component, byte by byte.
type glob struct {
	tokens  []token
	classes []class

	// Most globs are a literal, perhaps after one star, and need no loop.
	literal         string
	exact, bySuffix bool // The glob is literal alone, or stars and then literal.
}

// token is a byte that stands for itself, or one of the constants.
type token int32

const (
	star token = 256 + iota
	anyByte
	firstClass // Plus an index into classes.
)

// compileGlob compiles the first component of text, and returns its length. The
// component ends at the first slash outside brackets, even an escaped one.
func compileGlob(text string) (g glob, n int, err error) {
	for n < len(text) && text[n] != '/' && !strings.HasPrefix(text[n:], `\/`) {
		t := token(text[n])
		n++
		switch t {
		case '*':
			t = star
		case '?':
			t = anyByte
		case '\\':
			if n == len(text) {
				return g, 0, errors.New("it ends in a backslash")
			}
			t = token(text[n])
			if lower(text[n]) != text[n] { // Git treats an escaped capital as it does "[A]".
				var c class
				c.add(text[n])
				t = g.addClass(c)
			}
			n++
		case '[':
			c, size, err := compileClass(text[n:])
			if err != nil {
				return g, 0, err
			}
			t = g.addClass(c)
			n += size
		}
		g.tokens = append(g.tokens, t)
	}
	g.literal = strings.TrimLeft(text[:n], "*")
	if !strings.ContainsAny(g.literal, `*?[\`) {
		g.exact = len(g.literal) == n
		g.bySuffix = !g.exact
	}
	return g, n, nil
}

func (g *glob) addClass(c class) token {
	g.classes = append(g.classes, c)
	return firstClass + token(len(g.classes)-1)
}

func (g *glob) match(name string, fold bool) bool {
	switch {
	case g.exact && !fold:
		return name == g.literal
	case g.bySuffix && !fold:
		return strings.HasSuffix(name, g.literal)
	}
	// After a mismatch, the latest star takes one more byte and matching resumes
	// behind it. Earlier stars are never revisited: any bytes that they could
	// take, the latest star can take instead.
	t, i := 0, 0
	afterStar, starEnd := -1, 0
	for i < len(name) {
		switch {
		case t < len(g.tokens) && g.tokens[t] == star:
			t++
			afterStar, starEnd = t, i
		case t < len(g.tokens) && g.accepts(g.tokens[t], name[i], fold):
			t, i = t+1, i+1
		case afterStar < 0:
			return false
		default:
			starEnd++
			t, i = afterStar, starEnd
		}
	}
	for t < len(g.tokens) && g.tokens[t] == star {
		t++
	}
	return t == len(g.tokens)
}

func (g *glob) accepts(t token, b byte, fold bool) bool {
	switch {
	case t >= firstClass:
		return g.classes[t-firstClass].has(b, fold)
	case t == anyByte:
		return true
	}
	return byte(t) == b || fold && lower(byte(t)) == lower(b)
}

func lower(b byte) byte {
	if 'A' <= b && b <= 'Z' {
		return b + 'a' - 'A'
	}
	return b
}
