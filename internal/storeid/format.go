package storeid

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// All of this package's files and records are text, so that an operator can
// read them:
//
//	gitkeel KIND 1
//	KEY "VALUE"        a line for each field, quoted as in Go
//	sum XXH64          of all earlier lines, in 16 hexadecimal digits
//
// A reader skips a key that it does not know.

// errDamaged means that a file does not match its checksum.
var errDamaged = errors.New("the checksum does not match")

// field ties a key to the variable that holds its value.
type field struct {
	key   string
	value *string
}

func header(kind string) string { return "gitkeel " + kind + " 1" }

func sumLine(body []byte) []byte { return fmt.Appendf(nil, "sum %016x\n", xxhash.Sum64(body)) }

func encode(kind string, fields ...field) []byte {
	text := []byte(header(kind) + "\n")
	for _, f := range fields {
		text = fmt.Appendf(text, "%s %q\n", f.key, *f.value)
	}
	return append(text, sumLine(text)...)
}

func decode(text []byte, kind string, fields ...field) error {
	end := len(text) - len(sumLine(nil))
	if end < 0 || !bytes.Equal(text[end:], sumLine(text[:end])) {
		return errDamaged
	}
	first, rest, _ := strings.Cut(string(text[:end]), "\n")
	if first != header(kind) {
		return fmt.Errorf("it starts with %q, not %q: a newer gitkeel may have written it", first, header(kind))
	}
	for line := range strings.Lines(rest) {
		key, quoted, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		value, err := strconv.Unquote(quoted)
		if err != nil {
			return fmt.Errorf("the value of %q is malformed", key)
		}
		for _, f := range fields {
			if f.key == key {
				*f.value = value
			}
		}
	}
	return nil
}
