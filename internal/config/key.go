package config

import (
	"fmt"
	"strings"
)

// keyParts is a key cut at its first and last dot.
type keyParts struct {
	section, sub, name string
	hasSub             bool // A subsection can be empty.
}

func splitKey(key string) keyParts {
	dot := strings.LastIndexByte(key, '.')
	k := keyParts{name: key[dot+1:]}
	k.section, k.sub, k.hasSub = strings.Cut(key[:max(dot, 0)], ".")
	return k
}

// canonical puts a key's section and name in lower case.
func canonical(key string) string {
	k := splitKey(key)
	section, name := strings.ToLower(k.section), strings.ToLower(k.name)
	if section == k.section && name == k.name {
		return key
	}
	return section + key[len(k.section):len(key)-len(k.name)] + name
}

func checkKey(key string) error {
	var cause string
	k := splitKey(key)
	switch {
	case k.section == "" && !k.hasSub || k.name == "":
		cause = "want section.name or section.subsection.name"
	case !isName(k.section) || !isName(k.name):
		cause = `a section or name has only letters, digits and "-"`
	case !isLetter(k.name[0]):
		cause = "a name starts with a letter"
	case strings.ContainsAny(k.sub, "\n\x00"):
		cause = "a subsection cannot hold a newline or NUL"
	default:
		return nil
	}
	return fmt.Errorf("invalid config key %q: %s", key, cause)
}

func isName(s string) bool {
	for i := range len(s) {
		if !isNameByte(s[i]) {
			return false
		}
	}
	return true
}

func isNameByte(c byte) bool { return isLetter(c) || '0' <= c && c <= '9' || c == '-' }
func isLetter(c byte) bool   { return 'a' <= c|0x20 && c|0x20 <= 'z' }
func isSpace(c byte) bool    { return c == ' ' || c == '\t' || c == '\r' || c == '\n' }
