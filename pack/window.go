package pack

const (
	// scanWindowSize is how many bytes of recent objects a scan keeps as bases.
	scanWindowSize = 32 << 20

	// maxUnhashed is how far the scan may run ahead of the hashing. Objects in the
	// oldest maxUnhashed bytes of the window are not used as bases. So nothing is
	// overwritten while it waits to be hashed or visited.
	maxUnhashed = 8 << 20

	// maxWindowed is the size of the largest object that goes in the window.
	maxWindowed = maxUnhashed / 2
)

// scanWindow is a ring that holds the latest objects. It makes no garbage and
// clears nothing. A place in it counts from the start of the scan.
type scanWindow struct {
	ring []byte // It grows until it first wraps.
	head int64
}

// next returns the place that an object of some size would get.
func (w *scanWindow) next(size int64) int64 {
	if used := w.head % scanWindowSize; used+size > scanWindowSize {
		return w.head + scanWindowSize - used
	}
	return w.head
}

// add returns room for an object, and its place.
func (w *scanWindow) add(size int64) ([]byte, int64) {
	at := w.next(size)
	w.head = at + size
	if need := min(w.head, scanWindowSize); need > int64(len(w.ring)) || w.ring == nil {
		// Those who hold parts of the old ring can go on reading them.
		grown := make([]byte, towards(scanWindowSize, max(need, 2<<10)))
		copy(grown, w.ring)
		w.ring = grown
	}
	return w.get(at, size), at
}

// keeps reports whether the object at a place can still be used once another
// of some size has been added.
func (w *scanWindow) keeps(at, size int64) bool {
	return at >= max(w.next(size)+size-(scanWindowSize-maxUnhashed), 0)
}

func (w *scanWindow) get(at, size int64) []byte {
	at %= scanWindowSize
	return w.ring[at : at+size : at+size]
}

// towards returns a capacity of at least need, on the way to limit. Stepping
// down from the limit keeps the outgrown memory to a seventh of it.
func towards(limit, need int64) int64 {
	for limit/8 >= need {
		limit /= 8
	}
	return limit
}
