package local

import (
	"context"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// alternateDepth is how many links of alternates git follows.
const alternateDepth = 6

// scanAlternates makes s.others match the info/alternates files.
func (s *Store) scanAlternates(ctx context.Context) (changed bool, err error) {
	dirs, err := s.alternates([]string{s.Dir}, s.Dir, 1)
	if err != nil {
		return false, err
	}
	dirs = dirs[1:] // The first is the repository's own.
	if slices.EqualFunc(s.others, dirs, func(src *source, dir string) bool { return src.dir == dir }) {
		return false, nil
	}
	for _, src := range s.others {
		releaseAll(src.packs)
	}
	s.others = nil
	for _, dir := range dirs {
		s.others = append(s.others, s.newSource(ctx, dir, nil))
	}
	return true, nil
}

// alternates appends to found the directories that dir borrows from, depth
// first. The file has a path a line, perhaps quoted, relative to dir.
func (s *Store) alternates(found []string, dir string, depth int) ([]string, error) {
	file := filepath.Join(dir, "info", "alternates")
	data, err := vfs.ReadFile(s.fs, file)
	if vfs.Absent(err) {
		return found, nil
	}
	if err != nil {
		return found, err
	}
	text, _, _ := strings.Cut(string(data), "\x00") // Git stops there, as in a file saved as UTF-16.
	for line := range strings.SplitSeq(text, "\n") {
		if line == "" || line[0] == '#' {
			continue
		}
		if unquoted, err := strconv.Unquote(line); err == nil && line[0] == '"' {
			line = unquoted
		}
		if !filepath.IsAbs(line) {
			line = dir + string(filepath.Separator) + line
		}
		other, err := s.fs.RealPath(line)
		switch {
		case vfs.Absent(err) || depth > alternateDepth:
			// As git does. Quoting shows a stray byte-order mark or CR.
			if s.done == 0 {
				s.Logger.Warn("ignoring an alternate that does not exist or is nested too deeply", "file", file, "path", strconv.QuoteToASCII(line))
			}
		case err != nil:
			return found, err
		case !slices.Contains(found, other):
			if found, err = s.alternates(append(found, other), other, depth+1); err != nil {
				return found, err
			}
		}
	}
	return found, nil
}
