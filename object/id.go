package object

import (
	"bytes"
	"encoding/hex"
	"fmt"
)

// Format is the hash function that names a repository's objects.
type Format uint8

// The object formats. The zero value is SHA1, which is git's default too.
const (
	SHA1 Format = iota
	SHA256
)

const maxIDSize = 32

// ParseFormat reads a format's name as git spells it: "sha1" or "sha256".
func ParseFormat(name string) (Format, error) {
	switch name {
	case "sha1":
		return SHA1, nil
	case "sha256":
		return SHA256, nil
	}
	return 0, fmt.Errorf("unknown object format %q: want sha1 or sha256", name)
}

// String returns the format's name as git spells it.
func (f Format) String() string {
	if f == SHA256 {
		return "sha256"
	}
	return "sha1"
}

// Size returns the length of an id in bytes.
func (f Format) Size() int {
	if f == SHA256 {
		return 32
	}
	return 20
}

// ID returns the id held in the first f.Size() bytes of raw, which must be
// at least that long.
func (f Format) ID(raw []byte) ID {
	var id ID
	if f != SHA256 {
		*(*[20]byte)(id.hash[:]) = [20]byte(raw)
	} else {
		id.hash = [32]byte(raw)
		if !id.IsZero() { // The zero ID is the same in every format.
			id.format = SHA256
		}
	}
	return id
}

// ParseID reads a full hexadecimal id of this format, in either letter case.
func (f Format) ParseID(s string) (ID, error) { return f.parseHex([]byte(s)) }

func (f Format) parseHex(text []byte) (ID, error) {
	var raw [maxIDSize]byte
	if len(text) == 2*f.Size() {
		if _, err := hex.Decode(raw[:], text); err == nil {
			return f.ID(raw[:]), nil
		}
	}
	return ID{}, fmt.Errorf("invalid %s object id %.80q", f, string(text))
}

// Hex returns id in hexadecimal. Unlike [ID.String], it gives the zero ID this
// format's width, as git's files and protocols require.
func (f Format) Hex(id ID) string {
	var text [2 * maxIDSize]byte // On the stack, so that only the string is allocated.
	return string(text[:hex.Encode(text[:], id.hash[:f.Size()])])
}

// ID names an object by the hash of its content. IDs are comparable.
//
// The zero ID means "no object". It is what an all-zero id of any format
// parses to.
type ID struct {
	hash   [maxIDSize]byte
	format Format
}

// ParseID reads a full hexadecimal id and takes its format from its length.
func ParseID(s string) (ID, error) {
	if len(s) == 2*SHA256.Size() {
		return SHA256.ParseID(s)
	}
	return SHA1.ParseID(s)
}

// Format returns the hash function that made id.
func (id ID) Format() Format { return id.format }

// IsZero reports whether id is the zero ID.
func (id ID) IsZero() bool { return id.hash == [maxIDSize]byte{} }

// Bytes returns a copy of the hash.
func (id ID) Bytes() []byte { return id.hash[:id.format.Size()] }

// Compare orders ids by their bytes, as git's indexes do.
func (id ID) Compare(other ID) int { return bytes.Compare(id.hash[:], other.hash[:]) }

// String returns id in lower-case hexadecimal.
func (id ID) String() string { return id.format.Hex(id) }

// AppendText appends id in hexadecimal. It never fails.
func (id ID) AppendText(b []byte) ([]byte, error) { return hex.AppendEncode(b, id.Bytes()), nil }

// MarshalText returns id in hexadecimal. It never fails.
func (id ID) MarshalText() ([]byte, error) { return id.AppendText(nil) }

// UnmarshalText reads an id as [ParseID] does.
func (id *ID) UnmarshalText(text []byte) (err error) {
	format := SHA1
	if len(text) == 2*SHA256.Size() {
		format = SHA256
	}
	*id, err = format.parseHex(text)
	return err
}
