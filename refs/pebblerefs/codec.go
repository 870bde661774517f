package pebblerefs

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

// schema names this layout, and changes with it. A key is
//
//	'r' uvarint(length of NAMESPACE) NAMESPACE NAME
//
// and a value is a kind, and then what that kind says. Pebble checksums both.
const schema = "gitkeel refs 1"

const (
	kindSymbolic = 's' // TARGET
	kindID       = 'i' // ID, of 20 or 32 bytes; what it peels to is not known.
	kindNoTag    = 'n' // ID, which peels to itself.
	kindTag      = 't' // ID PEELED
)

func keyPrefix(namespace string) string {
	return string(binary.AppendUvarint([]byte{'r'}, uint64(len(namespace)))) + namespace
}

// prefixEnd returns the first key after all that start with prefix, which has a
// byte below 0xff.
func prefixEnd(prefix []byte) []byte {
	end := bytes.Clone(prefix)
	for end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	end[len(end)-1]++
	return end
}

func encode(ref refs.Ref) []byte {
	switch {
	case ref.Target != "":
		return append([]byte{kindSymbolic}, ref.Target...)
	case ref.Peeled.IsZero():
		return append([]byte{kindID}, ref.ID.Bytes()...)
	case ref.Peeled == ref.ID:
		return append([]byte{kindNoTag}, ref.ID.Bytes()...)
	}
	return append(append([]byte{kindTag}, ref.ID.Bytes()...), ref.Peeled.Bytes()...)
}

func decode(name string, value []byte) (refs.Ref, error) {
	ref := refs.Ref{Name: name}
	if len(value) > 0 {
		switch kind, rest := value[0], value[1:]; kind {
		case kindSymbolic:
			ref.Target = string(rest)
		case kindID:
			ref.ID = decodeID(rest)
		case kindNoTag:
			ref.ID = decodeID(rest)
			ref.Peeled = ref.ID
		case kindTag:
			ref.ID, ref.Peeled = decodeID(rest[:len(rest)/2]), decodeID(rest[len(rest)/2:])
		}
	}
	if ref.ID.IsZero() && ref.Target == "" {
		return refs.Ref{Name: name}, fmt.Errorf("broken ref %s: %w: unreadable value", name, object.ErrCorrupt)
	}
	return ref, nil
}

// decodeID returns zero if raw has no id's length.
func decodeID(raw []byte) object.ID {
	for _, f := range [...]object.Format{object.SHA1, object.SHA256} {
		if len(raw) == f.Size() {
			return f.ID(raw)
		}
	}
	return object.ID{}
}
