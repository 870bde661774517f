// Package layout holds the rules of git that several ref stores follow: which
// names belong to a work tree, which get a reflog, and where work trees live.
package layout

import (
	"fmt"
	"iter"
	"strings"

	"github.com/gitkeel/gitkeel/object"
)

// Parents yields the directories of a ref's name that could be refs themselves,
// longest first: "refs/heads/a" and "refs/heads" for "refs/heads/a/b".
func Parents(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for dir := name; ; {
			i := strings.LastIndexByte(dir, '/')
			if i <= len("refs") {
				return
			}
			if dir = dir[:i]; !yield(dir) {
				return
			}
		}
	}
}

// ListPrefix narrows a prefix to the names below "refs/", and reports whether
// any such name can have it.
func ListPrefix(prefix string) (string, bool) {
	if strings.HasPrefix("refs/", prefix) {
		return "refs/", true
	}
	return prefix, strings.HasPrefix(prefix, "refs/")
}

// PerWorkTree reports whether each work tree has its own ref of this name.
func PerWorkTree(name string) bool {
	private := PrivatePrefixes()
	return !strings.HasPrefix(name, "refs/") || hasAnyPrefix(name, private[:]...)
}

// LoggedByDefault reports whether core.logAllRefUpdates=true starts a reflog for
// this name.
func LoggedByDefault(name string) bool {
	return name == "HEAD" || hasAnyPrefix(name, "refs/heads/", "refs/remotes/", "refs/notes/")
}

func hasAnyPrefix(name string, prefixes ...string) bool {
	for _, prefix := range prefixes {
		if strings.HasPrefix(name, prefix) {
			return true
		}
	}
	return false
}

// CheckFormat returns an error if one of a ref's ids is not of the format f.
func CheckFormat(f object.Format, name string, ids ...object.ID) error {
	for _, id := range ids {
		if !id.IsZero() && id.Format() != f {
			return fmt.Errorf("%s: %s is not a %s id", name, id, f)
		}
	}
	return nil
}
