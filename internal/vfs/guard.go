package vfs

import (
	"fmt"
	"runtime/debug"
)

// Guard turns a fault in mapped memory, which a truncated file or a failing
// disk causes, into an error. It covers the rest of the calling function, on
// the calling goroutine:
//
//	defer vfs.Guard().Recover(&err, name)
func Guard() Guarded { return Guarded{previous: debug.SetPanicOnFault(true)} }

// Guarded is the state that [Guard] replaced.
type Guarded struct{ previous bool }

// Recover must be deferred directly. It stores a fault in *err, naming the
// file, and lets every other panic go on.
func (g Guarded) Recover(err *error, name string) {
	debug.SetPanicOnFault(g.previous)
	switch r := recover().(type) {
	case nil:
	case interface{ Addr() uintptr }:
		*err = fmt.Errorf("%s: mapped file was truncated or cannot be read", name)
	default:
		panic(r)
	}
}
