package object

import (
	"bytes"
	"strings"
)

// Header is a header of a commit or tag that has no field of its own, such as
// "gpgsig", "mergetag" or "encoding". A value of several lines has them
// joined by "\n", without the space that continues each in storage.
type Header struct {
	Key   string
	Value string
}

// splitHeaders separates a commit or tag into its headers and its message.
func splitHeaders(text string) (headers []Header, message string) {
	for text != "" && text[0] != '\n' {
		// A header goes on through each following line that starts with a space.
		end := 0
		for end == 0 || end < len(text) && text[end] == ' ' {
			if n := strings.IndexByte(text[end:], '\n'); n >= 0 {
				end += n + 1
			} else {
				end = len(text)
			}
		}
		key, value, _ := strings.Cut(strings.TrimSuffix(text[:end], "\n"), " ")
		headers = append(headers, Header{key, strings.ReplaceAll(value, "\n ", "\n")})
		text = text[end:]
	}
	return headers, strings.TrimPrefix(text, "\n")
}

// takeHeader removes the first header with the key and returns its first line.
func takeHeader(headers *[]Header, key string) (string, bool) {
	for i, h := range *headers {
		if h.Key == key {
			*headers = append((*headers)[:i], (*headers)[i+1:]...)
			line, _, _ := strings.Cut(h.Value, "\n")
			return line, true
		}
	}
	return "", false
}

func appendHeader(b []byte, key, value string) []byte {
	b = append(append(b, key...), ' ')
	return append(append(b, strings.ReplaceAll(value, "\n", "\n ")...), '\n')
}

func appendTail(b []byte, headers []Header, message string) []byte {
	for _, h := range headers {
		b = appendHeader(b, h.Key, h.Value)
	}
	return append(append(b, '\n'), message...)
}

// cutID reads a leading line such as "tree ID\n". The key includes the space.
func cutID(f Format, data []byte, key string) (id ID, rest []byte, ok bool) {
	end := len(key) + 2*f.Size()
	if len(data) <= end || string(data[:len(key)]) != key || data[end] != '\n' {
		return ID{}, data, false
	}
	id, err := f.parseHex(data[len(key):end])
	if err != nil {
		return ID{}, data, false
	}
	return id, data[end+1:], true
}

// original keeps the stored bytes of an object whose fields would encode to other
// bytes, for example because its headers are out of order or it has no blank line.
// For any other object it is empty.
type original struct {
	stored  []byte
	encoded []byte // What the fields encoded to right after parsing.
}

func remember(stored, encoded []byte) original {
	if bytes.Equal(stored, encoded) {
		return original{}
	}
	return original{stored: bytes.Clone(stored), encoded: encoded}
}

// restore takes the present encoding of an object's fields. It returns the stored
// bytes if the fields are unchanged since parsing, and otherwise that encoding.
func (o original) restore(encoded []byte) []byte {
	if o.stored != nil && bytes.Equal(encoded, o.encoded) {
		return bytes.Clone(o.stored)
	}
	return encoded
}
