package config

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
)

// Set returns a file's content with value as the only one for key. Like [Add]
// and [Unset], it keeps every byte outside the settings it changes, does not
// look into included files, and does not modify data.
func Set(data []byte, key, value string) ([]byte, error) {
	f, err := beginEdit(data, key, value)
	if err != nil {
		return nil, err
	}
	old := f.find(key)
	if len(old) == 0 {
		return f.add(key, value), nil
	}
	last := old[len(old)-1]
	f.data = slices.Concat(data[:last.start], []byte(f.settingLine(key, value)), data[last.end:])
	return f.remove(old[:len(old)-1]), nil
}

// Add returns a file's content with one more value for key, after the others.
func Add(data []byte, key, value string) ([]byte, error) {
	f, err := beginEdit(data, key, value)
	if err != nil {
		return nil, err
	}
	return f.add(key, value), nil
}

// Unset returns a file's content without any value for key.
func Unset(data []byte, key string) ([]byte, error) {
	f, err := beginEdit(data, key, "")
	if err != nil {
		return nil, err
	}
	return f.remove(f.find(key)), nil
}

// file is the content that one edit starts from.
type file struct {
	data    []byte
	items   []item
	newline string // "\r\n" if the file uses that anywhere, and else "\n".
}

// beginEdit checks a key and a value, and finds the items in data.
func beginEdit(data []byte, key, value string) (*file, error) {
	if err := checkKey(key); err != nil {
		return nil, err
	}
	if strings.Contains(value, "\x00") {
		return nil, fmt.Errorf("%s: a config value cannot hold a NUL", key)
	}
	f := &file{data: data, newline: "\n"}
	if bytes.Contains(data, []byte("\r\n")) {
		f.newline = "\r\n"
	}
	var err error
	f.items, err = scan("config", data)
	return f, err
}

func (f *file) find(key string) []item {
	key = canonical(key)
	var found []item
	for _, it := range f.items {
		if it.Key == key {
			found = append(found, it)
		}
	}
	return found
}

// remove returns the content without the settings, which are in the file's order.
func (f *file) remove(settings []item) []byte {
	var out []byte
	pos := 0
	for _, it := range settings {
		out = append(out, bytes.TrimRight(f.data[pos:it.start], " \t")...)
		if !atLineStart(out) { // The setting shared its line with a header.
			out = append(out, f.newline...)
		}
		pos = it.end
	}
	return append(out, f.data[pos:]...)
}

// add appends a setting to the last occurrence of its section. If the file has
// no such section, add appends one.
func (f *file) add(key, value string) []byte {
	k := splitKey(key)
	prefix := strings.TrimSuffix(canonical(key), strings.ToLower(k.name))
	text := "\t" + f.settingLine(key, value)
	for _, it := range slices.Backward(f.items) {
		if it.prefix != prefix {
			continue
		}
		pos := it.end
		if it.header {
			pos += blankLineLength(f.data[pos:])
		}
		return f.insert(pos, text)
	}
	header := k.section
	if k.hasSub {
		header += ` "` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(k.sub) + `"`
	}
	return f.insert(len(f.data), "["+header+"]"+f.newline+text)
}

// blankLineLength returns the length of the first line of data if that line is blank
// or only a comment. Otherwise it returns 0.
func blankLineLength(data []byte) int {
	for line := range bytes.Lines(data) {
		if text := bytes.TrimSpace(line); len(text) == 0 || text[0] == '#' || text[0] == ';' {
			return len(line)
		}
		break
	}
	return 0
}

// insert puts whole lines at pos.
func (f *file) insert(pos int, lines string) []byte {
	before := f.data[:pos]
	// A value that ends the file with a backslash would continue into the new
	// lines. An empty line in between ends it.
	continued := false
	if n := len(f.items); n > 0 && f.items[n-1].endsFile && pos == len(f.data) {
		continued = bytes.HasSuffix(bytes.TrimRight(before, "\r\n"), []byte(`\`))
	}
	if continued {
		lines = f.newline + lines
	}
	if !atLineStart(before) {
		lines = f.newline + lines
	}
	return slices.Concat(before, []byte(lines), f.data[pos:])
}

func atLineStart(before []byte) bool {
	return len(before) == 0 || before[len(before)-1] == '\n' || string(before) == byteOrderMark
}

// settingLine returns "name = value" and a newline, escaped and quoted as needed.
func (f *file) settingLine(key, value string) string {
	var text []byte
	for _, c := range []byte(value) {
		if i := strings.IndexByte(escapedBytes, c); i >= 0 {
			text = append(text, '\\', escapeCodes[i])
		} else {
			text = append(text, c)
		}
	}
	quote := ""
	if value != strings.Trim(value, " ") || strings.ContainsAny(value, "#;\r") {
		quote = `"`
	}
	return splitKey(key).name + " = " + quote + string(text) + quote + f.newline
}
