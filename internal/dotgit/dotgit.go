// Package dotgit recognises the file names that some file system would take
// for one of git's own. A checkout that wrote one could run code.
package dotgit

import "bytes"

// Is reports whether name can mean ".git".
func Is(name []byte) bool { return means(name, ".git", "git~1") }

// IsModules reports whether name can mean ".gitmodules".
func IsModules(name []byte) bool {
	return means(name, ".gitmodules", "gitmod~1", "gitmod~2", "gitmod~3", "gitmod~4", "gi7eba~1")
}

// means compares as NTFS and HFS+ do. Both ignore case. NTFS splits at
// backslashes, has short names, and drops a stream name and trailing dots and
// spaces. HFS+ ignores some invisible characters.
func means(name []byte, spellings ...string) bool {
	if !bytes.ContainsAny(name, "~\\") && (len(name) == 0 || name[0] != '.' && name[0] < 0x80) {
		return false
	}
	for part := range bytes.SplitSeq(bytes.Map(visible, name), []byte(`\`)) {
		part, _, _ = bytes.Cut(part, []byte(":"))
		part = bytes.TrimRight(part, ". ")
		for _, s := range spellings {
			if len(part) == len(s) && bytes.EqualFold(part, []byte(s)) {
				return true
			}
		}
	}
	return false
}

func visible(r rune) rune {
	if 0x200c <= r && r <= 0x200f || 0x202a <= r && r <= 0x202e || 0x206a <= r && r <= 0x206f || r == 0xfeff {
		return -1
	}
	return r
}
