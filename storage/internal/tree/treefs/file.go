package treefs

import (
	"errors"
	"io"
	"io/fs"
	"time"

	"github.com/gitkeel/gitkeel/object"
)

func (n node) stat() (fs.FileInfo, error) {
	if n.isDir() {
		return info{node: n}, nil
	}
	if err := n.prefetchSiblings(); err != nil {
		return nil, err
	}
	blob, err := n.fs.objects.Stat(n.fs.ctx, n.ID)
	return info{n, blob.Size}, err
}

// info is an fs.FileInfo, and before its size is known an fs.DirEntry.
type info struct {
	node node
	size int64
}

func (i info) Name() string               { return i.node.Name }
func (i info) Size() int64                { return i.size }
func (i info) ModTime() time.Time         { return i.node.fs.modified }
func (i info) IsDir() bool                { return i.node.isDir() }
func (i info) Sys() any                   { return i.node.TreeEntry }
func (i info) Type() fs.FileMode          { return i.Mode().Type() }
func (i info) Info() (fs.FileInfo, error) { return i.node.stat() }

func (i info) Mode() fs.FileMode {
	switch i.node.Mode {
	case object.ModeFile:
		return 0o644
	case object.ModeExecutable:
		return 0o755
	case object.ModeSymlink:
		return fs.ModeSymlink | 0o777
	default:
		return fs.ModeDir | 0o755
	}
}

// dir is an open directory.
type dir struct {
	node   node
	unread []object.TreeEntry
}

func (d *dir) Stat() (fs.FileInfo, error) { return d.node.stat() }
func (d *dir) Close() error               { return nil }

func (d *dir) Read([]byte) (int, error) {
	return 0, &fs.PathError{Op: "read", Path: d.node.Name, Err: errors.New("is a directory")}
}

func (d *dir) ReadDir(n int) ([]fs.DirEntry, error) {
	if n > 0 && len(d.unread) == 0 {
		return nil, io.EOF
	}
	if n <= 0 || n > len(d.unread) {
		n = len(d.unread)
	}
	f := d.node.fs
	f.markListed(d.node.ID)
	list := make([]fs.DirEntry, n)
	for i, e := range d.unread[:n] {
		list[i] = info{node: node{e, f, d.node.ID}}
	}
	d.unread = d.unread[n:]
	return list, nil
}

// file is an open blob. A blob can only be streamed, so Seek just notes the offset.
// The next Read then skips ahead, or starts the blob again.
type file struct {
	info     info
	stream   io.ReadCloser // Nil once closed.
	streamAt int64         // The offset of the stream's next byte.
	offset   int64         // Where the next Read is to start.
}

func (f *file) Stat() (fs.FileInfo, error) { return f.info, nil }

func (f *file) Read(p []byte) (int, error) {
	if f.stream == nil {
		return 0, fs.ErrClosed
	}
	if f.offset != f.streamAt && f.offset >= f.info.size {
		return 0, io.EOF // After a seek to the end, there is no need to read the blob.
	}
	if f.offset < f.streamAt {
		again, err := f.info.node.open()
		if err != nil {
			return 0, err
		}
		_ = f.stream.Close()
		f.stream, f.streamAt = again, 0
	}
	if f.streamAt < f.offset {
		skipped, err := io.CopyN(io.Discard, f.stream, f.offset-f.streamAt)
		f.streamAt += skipped
		if err != nil {
			return 0, err
		}
	}
	n, err := f.stream.Read(p)
	f.streamAt += int64(n)
	f.offset = f.streamAt
	return n, err
}

func (f *file) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekCurrent:
		offset += f.offset
	case io.SeekEnd:
		offset += f.info.size
	}
	if offset < 0 {
		return 0, &fs.PathError{Op: "seek", Path: f.info.Name(), Err: fs.ErrInvalid}
	}
	f.offset = offset
	return offset, nil
}

func (f *file) Close() error {
	if f.stream == nil {
		return fs.ErrClosed
	}
	defer func() { f.stream = nil }()
	return f.stream.Close()
}
