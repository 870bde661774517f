// Package reponame has the rule for repository names that servers, directories and
// clusters share.
package reponame

import "strings"

// maxLength bounds the bytes of a repository's name.
const maxLength = 1024

// Valid reports whether a client may ask for a repository by this name. A
// valid name has no backslash, no control character, and none of the elements "",
// "." and "..". The empty name is valid, for a repository at the root of an address.
func Valid(name string) bool {
	if name == "" {
		return true
	}
	for element := range strings.SplitSeq(name, "/") {
		if element == "" || element == "." || element == ".." {
			return false
		}
	}
	forbidden := func(c rune) bool { return c < ' ' || c == 0x7f || c == '\\' }
	return len(name) <= maxLength && !strings.ContainsFunc(name, forbidden)
}
