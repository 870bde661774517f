// Package config reads and edits git's configuration files.
//
// A key is "section.name" or "section.subsection.name". Only the subsection is
// case-sensitive. Parsing checks the syntax alone: a value is judged when it is
// asked for as a boolean or a number.
//
// A [Config] is a flat list of entries in the order that git reads them, and a
// lookup takes the last entry for its key. [Parse] makes that list from one file.
// [Load] also inserts the entries of each included file at the place of the
// include, and [LoadAll] joins several files and the command line's overrides.
//
// [Set], [Add] and [Unset] work on a file's bytes, not on a Config. They find the
// place of each setting and replace only that, so comments and layout survive.
package config

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// Entry is one setting.
type Entry struct {
	Key     string // With section and name in lower case.
	Value   string
	NoValue bool   // There was no "=", which as a boolean means true.
	File    string // Empty for an override.
	Line    int
}

// Config is a list of settings. Where two have the same key, the later one wins.
// A nil Config is empty.
type Config struct {
	Entries []Entry
	files   []string
}

// Merge returns the settings of all cs, in order. It skips nil ones.
func Merge(cs ...*Config) *Config {
	merged := &Config{}
	for _, c := range cs {
		merged.Entries = append(merged.Entries, c.entries()...)
		merged.files = append(merged.files, c.Files()...)
	}
	return merged
}

// ParseOverride reads the argument of "git -c": "key=value", or a key alone.
func ParseOverride(arg string) (Entry, error) {
	key, value, hasValue := strings.Cut(arg, "=")
	if err := checkKey(key); err != nil {
		return Entry{}, err
	}
	return Entry{Key: canonical(key), Value: value, NoValue: !hasValue}, nil
}

func (c *Config) entries() []Entry {
	if c == nil {
		return nil
	}
	return c.Entries
}

// Files returns every file that [Load] read or looked for. While none of them
// changes, neither does the configuration.
func (c *Config) Files() []string {
	if c == nil {
		return nil
	}
	return slices.Clone(c.files)
}

// Lookup returns the last entry for a key.
func (c *Config) Lookup(key string) (Entry, bool) {
	key = canonical(key)
	entries := c.entries()
	for i := len(entries) - 1; i >= 0; i-- {
		if entries[i].Key == key {
			return entries[i], true
		}
	}
	return Entry{}, false
}

// Get returns the last value of a key.
func (c *Config) Get(key string) (string, bool) {
	e, ok := c.Lookup(key)
	return e.Value, ok
}

// All returns every value of a key, in order.
func (c *Config) All(key string) []string {
	key = canonical(key)
	var values []string
	for _, e := range c.entries() {
		if e.Key == key {
			values = append(values, e.Value)
		}
	}
	return values
}

// Bool returns the last value of a key as a boolean, or def if it has none.
func (c *Config) Bool(key string, def bool) (bool, error) {
	if e, ok := c.Lookup(key); ok {
		return e.Bool()
	}
	return def, nil
}

// Int returns the last value of a key as a number, or def if it has none.
func (c *Config) Int(key string, def int64) (int64, error) {
	if e, ok := c.Lookup(key); ok {
		return e.Int()
	}
	return def, nil
}

// Subsections returns the names of a section's subsections, in order of first
// appearance. It leaves out a subsection that has no setting.
func (c *Config) Subsections(section string) []string {
	section = strings.ToLower(section)
	var names []string
	seen := map[string]bool{}
	for _, e := range c.entries() {
		k := splitKey(e.Key)
		if k.section == section && k.hasSub && !seen[k.sub] {
			seen[k.sub] = true
			names = append(names, k.sub)
		}
	}
	return names
}

// Bool reads the value as git does: true, yes, on, no value at all or a number
// other than zero; or false, no, off, zero or the empty string.
func (e Entry) Bool() (bool, error) {
	switch strings.ToLower(e.Value) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off", "":
		return e.NoValue, nil
	}
	n, err := e.Int()
	if err != nil {
		return false, e.errorf("%q is not a boolean: want true or false", e.Value)
	}
	return n != 0, nil
}

// Int reads the value as git does: a number in C's notation, then perhaps k, m
// or g for a power of 1024.
func (e Entry) Int() (int64, error) {
	text := strings.ToLower(strings.TrimLeft(e.Value, " \t\n\v\f\r"))
	shift := 0
	if text != "" {
		if unit := strings.IndexByte("kmg", text[len(text)-1]); unit >= 0 {
			text, shift = text[:len(text)-1], 10*(unit+1)
		}
	}
	n, err := strconv.ParseInt(text, 0, 64)
	digits := strings.TrimLeft(text, "+-")
	// Go also reads 1_000, 0o17 and 0b11, which C does not.
	goNotation := strings.ContainsAny(digits, "_o") || strings.HasPrefix(digits, "0b")
	limit := int64(math.MaxInt64) >> shift
	switch {
	case goNotation || errors.Is(err, strconv.ErrSyntax):
		return 0, e.errorf("%q is not a number: want digits, then perhaps k, m or g", e.Value)
	case err != nil || n > limit || n < -limit:
		return 0, e.errorf("%q is out of range", e.Value)
	}
	return n << shift, nil
}

func (e Entry) errorf(format string, args ...any) error {
	err := fmt.Errorf(format, args...)
	if e.File == "" {
		return fmt.Errorf("%s: %w", e.Key, err)
	}
	return fmt.Errorf("%s:%d: %s: %w", e.File, e.Line, e.Key, err)
}
