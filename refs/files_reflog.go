package refs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs/internal/layout"
)

// A reflog is the file logs/NAME, with a line for each move, oldest first:
//
//	OLD NEW NAME <EMAIL> SECONDS ZONE[\tMESSAGE]

func formatLogEntry(f object.Format, e LogEntry) []byte {
	line := fmt.Appendf(nil, "%s %s %s", f.Hex(e.Old), f.Hex(e.New), e.Who)
	if e.Message != "" {
		line = append(append(line, '\t'), e.Message...)
	}
	return append(line, '\n')
}

func parseLogEntry(f object.Format, line string) (e LogEntry, ok bool) {
	line, whole := strings.CutSuffix(line, "\n")
	from, line, _ := strings.Cut(line, " ")
	to, line, _ := strings.Cut(line, " ")
	date := strings.IndexByte(line, '>') + 1
	tail, message, _ := strings.Cut(line[date:], "\t")
	var oldErr, newErr error
	e.Old, oldErr = f.ParseID(from)
	e.New, newErr = f.ParseID(to)
	e.Who, e.Message = object.ParseSignature(line[:date]+tail), message
	return e, whole && oldErr == nil && newErr == nil && !e.Who.When.IsZero()
}

func (s *Files) logRoot(name string) string { return filepath.Join(s.root(name), "logs") }
func (s *Files) logPath(name string) string { return filepath.Join(s.logRoot(name), name) }

func (s *Files) hasLog(name string) (bool, error) {
	info, err := s.fsys.Stat(s.logPath(name))
	if noFile(err) {
		return false, nil
	}
	return err == nil && !info.IsDir(), err
}

// Reflog yields a ref's moves, newest first, and nothing if it has no reflog.
// Like git, it skips a line that it cannot read.
func (s *Files) Reflog(ctx context.Context, name string) iter.Seq2[LogEntry, error] {
	return func(yield func(LogEntry, error) bool) {
		entries, err := s.readLog(ctx, name)
		if err != nil {
			yield(LogEntry{}, err)
		}
		for _, e := range slices.Backward(entries) {
			if !yield(e, nil) {
				return
			}
		}
	}
}

func (s *Files) readLog(ctx context.Context, name string) (entries []LogEntry, err error) {
	if err := errors.Join(ctx.Err(), CheckName(name)); err != nil {
		return nil, err
	}
	if ok, err := s.hasLog(name); !ok {
		return nil, err
	}
	return s.readLogFile(s.logPath(name), name)
}

func (s *Files) readLogFile(path, name string) (entries []LogEntry, err error) {
	data, err := vfs.ReadFile(s.fsys, path)
	if err != nil && !vfs.Absent(err) {
		return nil, err
	}
	for line := range bytes.Lines(data) {
		if e, ok := parseLogEntry(s.format, string(line)); ok {
			e.Name = name
			entries = append(entries, e)
		}
	}
	return entries, nil
}

// appendLogs syncs an entry before its ref moves, since from then on it may be
// all that keeps the old value from being pruned. The entry of a new ref keeps
// nothing, so a bulk transaction does not spend a sync on it.
func (t *filesTx) appendLogs(entries []LogEntry) error {
	dirs := dirSet{}
	for _, e := range entries {
		blocked, err := t.logIsBlocked(e.Name)
		if err != nil {
			return err
		}
		if blocked {
			continue
		}
		f, err := t.openLog(e.Name)
		if err != nil {
			return err
		}
		fresh, err := appendLine(f, formatLogEntry(t.format, e))
		if err == nil && (!t.bulk || !e.Old.IsZero()) {
			err = f.Sync()
			if fresh || t.bulk { // The file's name may not be durable yet.
				dirs.addParents(t.logRoot(e.Name), e.Name)
				dirs[t.logRoot(e.Name)], dirs[t.root(e.Name)] = false, false
			}
		}
		if err := errors.Join(err, f.Close()); err != nil {
			return err
		}
	}
	return dirs.sync(t.fsys)
}

// appendLine reports whether the file was empty. It first ends a line that a
// crash has torn.
func appendLine(f vfs.File, line []byte) (fresh bool, err error) {
	info, err := f.Stat()
	if err != nil {
		return false, err
	}
	if info.Size() > 0 {
		var last [1]byte
		if _, err := f.ReadAt(last[:], info.Size()-1); err != nil {
			return false, err
		}
		if last[0] != '\n' {
			line = append([]byte{'\n'}, line...)
		}
	}
	_, err = f.Write(line)
	return info.Size() == 0, err
}

// openLog opens a reflog for appending. It makes the directories above the file, and
// removes the reflogs of deleted refs that are in its way.
func (t *filesTx) openLog(name string) (f vfs.File, err error) {
	for range maxDirRaces {
		f, err = t.fsys.OpenFile(t.logPath(name), os.O_RDWR|os.O_APPEND|os.O_CREATE, 0o666)
		if err == nil {
			break
		}
		if info, statErr := t.fsys.Lstat(t.logPath(name)); statErr == nil && info.IsDir() {
			// No ref is below this one, so these are the logs of deleted refs.
			if err := vfs.RemoveAll(t.fsys, t.logPath(name)); err != nil {
				return nil, err
			}
			continue
		}
		if !vfs.Absent(err) {
			break
		}
		if err := t.makeLogDirs(name); err != nil && !vfs.Absent(err) {
			return nil, err
		}
	}
	return f, err
}

func (t *filesTx) makeLogDirs(name string) error {
	path := t.root(name)
	parts := strings.Split("logs/"+name, "/")
	for _, part := range parts[:len(parts)-1] {
		path = filepath.Join(path, part)
		info, err := t.fsys.Stat(path)
		if err == nil && info.IsDir() {
			continue
		}
		if err == nil {
			// No ref is above this one, so this is the log of a deleted ref.
			if err := t.fsys.Remove(path); err != nil && !errors.Is(err, fs.ErrExist) {
				return err
			}
		}
		if err := t.fsys.Mkdir(path, 0o777); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	return nil
}

// deleteLog leaves the pruning and the syncs to the end of the transaction.
func (t *filesTx) deleteLog(name string) error {
	if ok, err := t.hasLog(name); !ok {
		return err
	}
	if differs, err := t.spelling.differs(t.logRoot(name), name); differs || err != nil {
		return err // The reflog is another ref's.
	}
	t.dirs.addParents(t.logRoot(name), name)
	return t.fsys.Remove(t.logPath(name))
}

// Roots yields what, besides the shared refs, keeps objects alive: every id in a
// reflog, and every work tree's HEAD and own refs. Ids may repeat, and a reflog's
// may name objects that are gone. After an error the list is not complete.
func (s *Files) Roots(ctx context.Context) iter.Seq2[object.ID, error] {
	return layout.Roots(s.fsys, s.commonDir, func(gitDir string) ([]object.ID, error) {
		tree := *s
		tree.gitDir = gitDir
		return tree.ownRoots(ctx)
	})
}

func (s *Files) ownRoots(ctx context.Context) ([]object.ID, error) {
	head, _, err := s.readLoose("HEAD")
	ids, errs := []object.ID{head.ID}, []error{err}
	for _, prefix := range layout.PrivatePrefixes() {
		list, err := s.listLoose(ctx, prefix)
		errs = append(errs, err)
		for _, l := range list {
			ids, errs = append(ids, l.ID), append(errs, l.err)
		}
	}
	logs := filepath.Join(s.gitDir, "logs")
	err = s.walk(ctx, logs, "", "", func(name string) {
		entries, err := s.readLogFile(filepath.Join(logs, name), name)
		errs = append(errs, err)
		for _, e := range entries {
			ids = append(ids, e.Old, e.New)
		}
	})
	return ids, errors.Join(append(errs, err)...)
}
