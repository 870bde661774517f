package vfs

// Slot gives a public type a place for a file system, without making file systems
// part of the public API. The type embeds a Slot under a private name:
//
//	type fsSlot = vfs.Slot
//
//	type Options struct {
//		fsSlot
//		...
//	}
//
// Other packages of this module fill it with [On], and the type's own package reads
// it with [In]. A user can do neither, and so always gets the real file system.
type Slot struct{ fs FS }

func (s *Slot) slot() *Slot { return s }

// HasSlot is a pointer to a struct that embeds a [Slot].
type HasSlot interface{ slot() *Slot }

// On makes v use a file system, and returns v. It must not be in use yet.
func On[T HasSlot](fsys FS, v T) T {
	v.slot().fs = fsys
	return v
}

// In returns the file system that [On] gave v, or else the real one.
func In(v HasSlot) FS {
	if fsys := v.slot().fs; fsys != nil {
		return fsys
	}
	return OS{}
}
