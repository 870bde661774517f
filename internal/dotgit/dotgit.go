// Package dotgit recognises the file names that some file system would take
// for one of git's own. A checkout that wrote one could run code.
//
// A tree may be checked out anywhere, so a name is compared as both NTFS and HFS+
// would compare it, whatever system this program runs on. Both ignore case. NTFS
// splits a name at backslashes, drops a stream name after ":", drops trailing
// dots and spaces, and knows short names such as "git~1". HFS+ ignores some
// invisible characters.
package dotgit

import "bytes"

// Is reports whether name can mean ".git".
func Is(name []byte) bool { return canMean(name, ".git", "git~1") }

// IsModules reports whether name can mean ".gitmodules".
func IsModules(name []byte) bool {
	return canMean(name, ".gitmodules", "gitmod~1", "gitmod~2", "gitmod~3", "gitmod~4", "gi7eba~1")
}

// canMean reports whether NTFS or HFS+ would take name for one of the spellings.
func canMean(name []byte, spellings ...string) bool {
	// Most names are ruled out here, without an allocation.
	if !bytes.ContainsAny(name, "~\\") && (len(name) == 0 || name[0] != '.' && name[0] < 0x80) {
		return false
	}
	for part := range bytes.SplitSeq(bytes.Map(dropInvisible, name), []byte(`\`)) {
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

// dropInvisible makes [bytes.Map] drop the characters that HFS+ ignores.
func dropInvisible(r rune) rune {
	if 0x200c <= r && r <= 0x200f || 0x202a <= r && r <= 0x202e || 0x206a <= r && r <= 0x206f || r == 0xfeff {
		return -1
	}
	return r
}
