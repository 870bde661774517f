package refs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/gitkeel/gitkeel/internal/lockfile"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs/internal/layout"
)

const spaces = " \t\r\n"

func isSpace(c byte) bool { return strings.IndexByte(spaces, c) >= 0 }

// parseLoose reads a loose ref: "ref: NAME", or an id followed by nothing or by
// white space and anything. Errors do not quote the text, which a symbolic link
// could have brought from anywhere.
func parseLoose(f object.Format, text string) (Ref, error) {
	if target, ok := strings.CutPrefix(text, "ref:"); ok {
		if target = strings.Trim(target, spaces); nameFault(target) != "" {
			return Ref{}, errors.New("its target is not a valid name")
		}
		return Ref{Target: target}, nil
	}
	if i := strings.IndexAny(text, spaces); i >= 0 {
		text = text[:i]
	}
	id, err := f.ParseID(text)
	if err != nil || id.IsZero() {
		return Ref{}, fmt.Errorf(`it holds neither a %s id nor "ref: NAME"`, f)
	}
	return Ref{ID: id}, nil
}

func formatLoose(ref Ref) []byte {
	if ref.Target != "" {
		return []byte("ref: " + ref.Target + "\n")
	}
	return []byte(ref.ID.String() + "\n")
}

// noFile reports whether err says that nothing is, or could be, at a path.
func noFile(err error) bool { return vfs.Absent(err) || errors.Is(err, syscall.ENAMETOOLONG) }

// readLoose reports whether there is a loose ref, even if it is broken.
func (s *Files) readLoose(name string) (ref Ref, found bool, err error) {
	path := s.path(name)
	if strings.HasSuffix(name, "HEAD") { // With core.preferSymlinkRefs, git makes it a link.
		target, err := vfs.LinkText(s.fsys, path)
		if err != nil && !noFile(err) {
			return Ref{}, false, err
		}
		if strings.HasPrefix(target, "refs/") && nameFault(target) == "" {
			return Ref{Name: name, Target: target}, true, nil
		}
	}
	f, err := vfs.Open(s.fsys, path)
	if noFile(err) {
		return Ref{}, false, nil
	}
	if err != nil {
		return Ref{}, false, err
	}
	defer f.Close()
	text := make([]byte, 128)
	n, err := f.Read(text)
	if n == len(text) {
		text = append(text, make([]byte, 2*maxNameLen)...)
		n, err = f.ReadAt(text, 0)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		if info, statErr := f.Stat(); statErr != nil || info.IsDir() {
			return Ref{}, false, statErr
		}
		return Ref{}, false, err
	}
	if ref, err = parseLoose(s.format, string(text[:n])); err != nil {
		return Ref{}, true, fmt.Errorf("broken ref %s: %w: %v", name, object.ErrCorrupt, err)
	}
	ref.Name = name
	return ref, true, nil
}

// listed is what List yields for one name.
type listed struct {
	Ref
	err error
}

func byName(a, b listed) int { return strings.Compare(a.Name, b.Name) }

// listLoose reads the loose refs with a prefix that starts with "refs/".
func (s *Files) listLoose(ctx context.Context, prefix string) ([]listed, error) {
	dir := prefix[:strings.LastIndexByte(prefix, '/')+1]
	if nameFault(dir+"x") != "" {
		return nil, nil
	}
	var list []listed
	for _, root := range slices.Compact([]string{s.commonDir, s.gitDir}) {
		differs, err := s.newSpelling().differs(root, strings.TrimSuffix(dir, "/"))
		if err != nil {
			return nil, err
		}
		if differs {
			continue
		}
		err = s.walk(ctx, root, dir, prefix, func(name string) {
			if s.root(name) != root {
				return // Another work tree's.
			}
			if why := nameFault(name); why != "" {
				err := fmt.Errorf("broken ref %.200q: %w: %s", name, object.ErrCorrupt, why)
				list = append(list, listed{Ref{Name: name}, err})
				return
			}
			if ref, found, err := s.readLoose(name); found || err != nil {
				ref.Name = name
				list = append(list, listed{ref, err})
			}
		})
		if err != nil {
			return nil, err
		}
	}
	slices.SortFunc(list, byName)
	return list, nil
}

// walk visits the names, relative to root, of the files below dir that have the
// prefix. Like git, it follows symbolic links, and skips locks and dot files.
// The name dir is empty or ends in a slash.
func (s *Files) walk(ctx context.Context, root, dir, prefix string, visit func(name string)) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	entries, err := s.fsys.ReadDir(filepath.Join(root, dir))
	if noFile(err) {
		return nil
	}
	if err != nil {
		return err
	}
	for _, e := range entries {
		name, isDir := dir+e.Name(), e.IsDir()
		if !strings.HasPrefix(name, prefix) || e.Name()[0] == '.' || strings.HasSuffix(name, lockfile.Suffix) {
			continue
		}
		if e.Type()&fs.ModeSymlink != 0 {
			info, err := s.fsys.Stat(filepath.Join(root, name))
			isDir = err == nil && info.IsDir()
		}
		if !isDir {
			visit(name)
			continue
		}
		if err := s.walk(ctx, root, name+"/", prefix, visit); err != nil {
			return err
		}
	}
	return nil
}

// root returns the git directory that holds a name.
func (s *Files) root(name string) string {
	if layout.PerWorkTree(name) {
		return s.gitDir
	}
	return s.commonDir
}

func (s *Files) path(name string) string { return filepath.Join(s.root(name), name) }
