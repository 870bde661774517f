package vfs

// Wrapper is a file system that adds behaviour to another one and has the same
// files. [Share] and the measuring of free space look through it.
type Wrapper interface {
	FS

	// Unwrap returns the file system underneath.
	Unwrap() FS

	// Rewrap returns the same behaviour on top of another file system.
	Rewrap(inner FS) FS
}
