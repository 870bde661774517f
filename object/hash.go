package object

import (
	"crypto/sha1"
	"crypto/sha256"
	"hash"
	"io"
	"strconv"

	"github.com/pjbgf/sha1cd"
)

// NewChecksum returns the hash that ends a pack or an index. It guards against
// accidents only and detects no collisions: name objects with a [Hasher].
func (f Format) NewChecksum() hash.Hash {
	if f == SHA256 {
		return sha256.New()
	}
	return sha1.New()
}

// Hash returns the id of an object. It fails only as [Hasher.Sum] does.
func (f Format) Hash(t Type, content []byte) (ID, error) {
	h := f.NewHasher(t, int64(len(content)))
	_, _ = h.Write(content)
	return h.Sum()
}

// AppendHeader appends "TYPE SIZE\x00", which precedes an object's content
// when it is hashed or stored loose.
func AppendHeader(b []byte, t Type, size int64) []byte {
	b = append(append(b, t.String()...), ' ')
	return append(strconv.AppendInt(b, size, 10), 0)
}

// Hasher computes the id of the content written to it. Get one from
// [Format.NewHasher]. It is not safe for concurrent use.
type Hasher struct {
	hash          hash.Hash
	format        Format
	size, written int64
	buf           [maxIDSize]byte
}

// NewHasher returns a Hasher for an object of the given type and size.
func (f Format) NewHasher(t Type, size int64) *Hasher {
	h := &Hasher{format: f}
	if f == SHA256 {
		h.hash = sha256.New()
	} else {
		h.hash = sha1cd.New()
	}
	h.Reset(t, size)
	return h
}

// Reset starts another object.
func (h *Hasher) Reset(t Type, size int64) {
	h.size, h.written = size, 0
	h.hash.Reset()
	h.hash.Write(AppendHeader(h.buf[:0], t, size))
}

// Write adds content. It never fails.
func (h *Hasher) Write(p []byte) (int, error) {
	h.written += int64(len(p))
	return h.hash.Write(p)
}

// Sum returns the id. The error matches [ErrCorrupt] if the content's length
// was not the declared size, or if it is one half of a SHA-1 collision.
func (h *Hasher) Sum() (ID, error) {
	if h.written != h.size {
		return ID{}, corruptf("content has %d bytes, but %d were declared", h.written, h.size)
	}
	cd, ok := h.hash.(sha1cd.CollisionResistantHash)
	if !ok {
		return h.format.ID(h.hash.Sum(h.buf[:0])), nil
	}
	sum, collision := cd.CollisionResistantSum(h.buf[:0])
	if collision {
		return ID{}, corruptf("content is part of a SHA-1 collision attack")
	}
	return h.format.ID(sum), nil
}

// Verify returns a reader of r that fails with [ErrCorrupt] unless r holds
// exactly the object that info describes. The read that would complete the
// content fails instead, so even a caller that stops at info.Size bytes never
// holds a whole wrong object.
func Verify(info Info, r io.Reader) io.Reader {
	return &verifier{info: info, r: r, hash: info.ID.format.NewHasher(info.Type, info.Size)}
}

type verifier struct {
	info Info
	r    io.Reader
	hash *Hasher
	err  error
}

func (v *verifier) Read(p []byte) (int, error) {
	if v.err != nil {
		return 0, v.err
	}
	var n int
	if left := v.info.Size - v.hash.written; left > 0 {
		n, v.err = v.r.Read(p[:min(int64(len(p)), left)])
		_, _ = v.hash.Write(p[:n])
		atEnd := v.err == io.EOF || v.err == nil && int64(n) >= left
		if !atEnd {
			return v.result(n)
		}
	}
	v.err = v.finish()
	return v.result(n)
}

// result returns what Read does after reading n bytes. It withholds them on a failure.
func (v *verifier) result(n int) (int, error) {
	if v.err != nil && v.err != io.EOF {
		return 0, v.err
	}
	return n, v.err
}

// finish checks that the stream ends here, and has the right length and hash. It
// returns io.EOF if so.
func (v *verifier) finish() error {
	if v.err == nil {
		n, err := io.ReadFull(v.r, make([]byte, 1))
		if n > 0 {
			return corruptf("object %s is longer than its %d bytes", v.info.ID, v.info.Size)
		}
		if err != io.EOF {
			return err
		}
	}
	if v.hash.written != v.info.Size {
		return corruptf("object %s ends after %d of %d bytes", v.info.ID, v.hash.written, v.info.Size)
	}
	got, err := v.hash.Sum()
	switch {
	case err != nil:
		return corruptf("object %s is part of a SHA-1 collision attack", v.info.ID)
	case got != v.info.ID:
		return corruptf("content of object %s hashes to %s", v.info.ID, got)
	}
	return io.EOF
}
