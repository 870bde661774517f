package refs

import (
	"fmt"
	"strings"
)

// CheckName returns an error that matches [ErrInvalidName] unless name can be a
// ref's. That is a name below "refs/" that "git check-ref-format" accepts, or
// one that git keeps beside them, such as HEAD and ORIG_HEAD.
func CheckName(name string) error {
	if why := nameFault(name); why != "" {
		return fmt.Errorf("%w %.200q: %s", ErrInvalidName, name, why)
	}
	return nil
}

func nameFault(name string) string {
	rest, ok := strings.CutPrefix(name, "refs/")
	if !ok {
		if isRootName(name) {
			return ""
		}
		return `it does not start with "refs/"`
	}
	previous := byte('/')
	for i := range len(rest) {
		c := rest[i]
		switch c {
		case '~', '^', ':', '?', '*', '[', '\\', 0x7f:
			return fmt.Sprintf("it contains %q", c)
		case '/', '.':
			if previous == '/' || previous == '.' && c == '.' {
				return fmt.Sprintf(`it contains "%c%c"`, previous, c)
			}
			if c == '/' && strings.HasSuffix(rest[:i], ".lock") {
				return `a part ends in ".lock"`
			}
		case '{':
			if previous == '@' {
				return `it contains "@{"`
			}
		}
		if c <= ' ' {
			return fmt.Sprintf("it contains %q", c)
		}
		previous = c
	}
	if previous == '/' || previous == '.' {
		return fmt.Sprintf("it ends in %q", previous)
	}
	if strings.HasSuffix(rest, ".lock") {
		return `it ends in ".lock"`
	}
	return ""
}

// isRootName admits no name of another file in a git directory, even where
// letter case is ignored.
func isRootName(name string) bool {
	switch name {
	case "HEAD", "AUTO_MERGE", "BISECT_EXPECTED_REV", "MERGE_AUTOSTASH", "NOTES_MERGE_PARTIAL", "NOTES_MERGE_REF":
		return true
	}
	return strings.HasSuffix(name, "_HEAD") && strings.Trim(name, "ABCDEFGHIJKLMNOPQRSTUVWXYZ_-") == ""
}
