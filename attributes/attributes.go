// Package attributes answers which git attributes a path has, by the rules of
// gitattributes(5).
//
// A [Matcher] looks up whole paths in a work tree or a commit's file system. A
// walk over trees uses [Dir] instead, one directory at a time, and can skip a
// tree that it has already seen under the same [Key].
//
// [Parse] turns each attributes file into lines. A Dir holds the rules from those
// lines that can still match in one directory, strongest first. [Dir.Enter] drops
// the rules that cannot match in a subdirectory, and adds those of its own file.
// For each attribute, the first rule that matches a name and mentions the
// attribute decides. A Matcher keeps the Dirs of the paths that it has been given.
//
// Git drops some lines and never matches some patterns, mostly in silence. This
// package gives git's answers, and a [Warning] for each such line.
package attributes

import "fmt"

// State says how a path has an attribute.
type State uint8

// The states of an attribute.
const (
	Unspecified State = iota // No line names it, or the winning one says "!name".
	Set                      // "name"
	Unset                    // "-name"
	Valued                   // "name=value"
)

// Attr is one attribute of a path.
type Attr struct {
	Name  string
	State State
	Value string // Only if State is Valued.
}

// Info returns what "git check-attr" prints for a: its value, or else
// "unspecified", "set" or "unset".
func (a Attr) Info() string {
	switch a.State {
	case Set:
		return "set"
	case Unset:
		return "unset"
	case Valued:
		return a.Value
	}
	return "unspecified"
}

// Warning says why a line does not do what it seems to.
type Warning struct {
	File  string
	Line  int // Zero for the whole file.
	Cause string
}

// String returns "FILE:LINE: CAUSE".
func (w Warning) String() string {
	if w.Line == 0 {
		return fmt.Sprintf("%s: %s", w.File, w.Cause)
	}
	return fmt.Sprintf("%s:%d: %s", w.File, w.Line, w.Cause)
}

// Options configure [New] and [NewMatcher].
type Options struct {
	// Info is $GIT_DIR/info/attributes, which outranks every other file.
	Info *File

	// Global is the file that core.attributesFile names, which every other
	// file outranks.
	Global *File

	// IgnoreCase is core.ignoreCase.
	IgnoreCase bool

	// Only, if not empty, lists the attributes of interest. Rules that cannot
	// affect them are dropped, so lookups are faster and more Keys are equal.
	// Ask for no others.
	Only []string

	// Warn, if set, is called whenever a Dir adds the rules of a file: once for
	// each of the file's Warnings, and once for each macro that the file defines
	// below the top level.
	// Concurrent calls of Dir.Enter call it concurrently.
	Warn func(Warning)
}
