package connect

import "github.com/gitkeel/gitkeel/object"

// Mentions reports whether the packs hold an object or name it.
func (l *Links) Mentions(id object.ID) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.objects[id] != 0
}
