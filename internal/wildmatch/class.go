package wildmatch

import (
	"errors"
	"fmt"
	"strings"
)

// class is a bracket expression.
//
// To ignore case, git turns the name's byte to lower case. It also tries the upper
// case, but only against ranges and named classes, not against single members.
// So when case is ignored, "[A]" matches nothing.
type class struct {
	members [4]uint64 // One bit for each byte.
	folded  uint32    // The letters whose upper case is in a range.
	negated bool
}

func (c *class) has(b byte, fold bool) bool {
	if fold {
		b = lower(b)
		if 'a' <= b && b <= 'z' && c.folded>>(b-'a')&1 != 0 {
			return !c.negated
		}
	}
	return (c.members[b/64]>>(b%64)&1 != 0) != c.negated
}

func (c *class) add(b byte) { c.members[b/64] |= 1 << (b % 64) }

func (c *class) addRange(from, to byte) {
	for b := int(from); b <= int(to); b++ {
		c.add(byte(b))
		if 'A' <= b && b <= 'Z' {
			c.folded |= 1 << (b - 'A')
		}
	}
}

// namedRanges gives each POSIX class as pairs of first and last byte.
var namedRanges = map[string]string{
	"alnum": "09AZaz", "alpha": "AZaz", "blank": "\t\t  ", "cntrl": "\x00\x1f\x7f\x7f",
	"digit": "09", "graph": "!~", "lower": "az", "print": " ~",
	"punct": "!/:@[`{~", "space": "\t\n\r\r  ", "upper": "AZ", "xdigit": "09AFaf",
}

// compileClass reads what follows a "[", through the closing "]", and returns
// how many bytes that was. A "]" that comes first is a member.
func compileClass(text string) (c class, n int, err error) {
	c.negated = strings.HasPrefix(text, "!") || strings.HasPrefix(text, "^")
	if c.negated {
		n++
	}
	from := -1 // The previous member, if a range may start at it.
	for start := n; n < len(text); n++ {
		if text[n] == ']' && n > start {
			return c, n + 1, nil
		}
		if name, ok := className(text[n:]); ok {
			ranges, known := namedRanges[name]
			if !known {
				return c, 0, fmt.Errorf("[:%s:] is not a character class", name)
			}
			for ; ranges != ""; ranges = ranges[2:] {
				c.addRange(ranges[0], ranges[1])
			}
			n, from = n+len(name)+len("[::]")-1, -1
			continue
		}
		isRange := text[n] == '-' && from >= 0 && n+1 < len(text) && text[n+1] != ']'
		if isRange {
			n++
		}
		if text[n] == '\\' && n+1 < len(text) {
			n++
		}
		if isRange {
			c.addRange(byte(from), text[n])
			from = -1
		} else {
			c.add(text[n])
			from = int(text[n])
		}
	}
	return c, 0, errors.New(`a "[" is not closed`)
}

// className returns the NAME of a leading "[:NAME:]".
func className(text string) (string, bool) {
	rest, ok := strings.CutPrefix(text, "[:")
	if !ok {
		return "", false
	}
	name, _, closed := strings.Cut(rest, "]")
	name, ok = strings.CutSuffix(name, ":")
	return name, ok && closed
}
