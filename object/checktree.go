package object

import (
	"bytes"

	"github.com/gitkeel/gitkeel/internal/dotgit"
)

func (c *checker) tree(data []byte) {
	var previous TreeScanner
	// A file and a directory of one name need not be neighbours: "a", "a.c", "a/".
	// So files is a stack of the earlier files whose names are prefixes of the
	// current name.
	var files [][]byte
	s := ScanTree(c.format, data)
	for s.Next() {
		c.entry(&s)
		name := s.Name()
		if previous.end > 0 {
			c.report(previous.compare(&s) > 0, Error, "treeNotSorted", "entries are out of order")
			c.reportDuplicate(bytes.Equal(previous.Name(), name))
		}
		for len(files) > 0 && !bytes.HasPrefix(name, files[len(files)-1]) {
			files = files[:len(files)-1]
		}
		switch {
		case s.mode != ModeDir:
			files = append(files, name)
		case len(files) > 0:
			c.reportDuplicate(bytes.Equal(files[len(files)-1], name))
		}
		previous = s
	}
	c.report(s.Err() != nil, Error, "badTree", "cannot be parsed")
}

func (c *checker) reportDuplicate(bad bool) {
	c.report(bad, Error, "duplicateEntries", "two entries have one name")
}

func (c *checker) entry(s *TreeScanner) {
	name := s.Name()
	stored, _ := parseMode(s.data[s.start:])
	c.report(s.ID().IsZero(), Warning, "nullSha1", "an entry has the zero id")
	c.report(bytes.IndexByte(name, '/') >= 0, Warning, "fullPathname", "a name holds a slash")
	c.report(string(name) == ".", Warning, "hasDot", `an entry is named "."`)
	c.report(string(name) == "..", Warning, "hasDotdot", `an entry is named ".."`)
	c.report(dotgit.Is(name), Warning, "hasDotgit", `an entry is named ".git" on some file system`)
	c.report(s.mode == ModeSymlink && dotgit.IsModules(name), Error, "gitmodulesSymlink", ".gitmodules is a symbolic link")
	c.report(s.data[s.start] == '0', Warning, "zeroPaddedFilemode", "a mode is zero-padded")
	c.report(Mode(stored) != s.mode, Note, "badFilemode", "a mode is not one that git writes")
}
