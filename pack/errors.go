package pack

import (
	"fmt"

	"github.com/gitkeel/gitkeel/object"
)

// LimitError means that a pack is not known to be wrong, but asks for more
// than is allowed.
type LimitError struct {
	Limit string // Its name, such as "MaxDeltaDepth".
	Max   int64  // Its value.
	what  string
}

// Error names the limit and what exceeded it.
func (e *LimitError) Error() string {
	return fmt.Sprintf("%s exceeds the limit %s (%d)", e.what, e.Limit, e.Max)
}

func corruptf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", object.ErrCorrupt, fmt.Sprintf(format, args...))
}

func atOffset(offset int64, err error) error {
	return fmt.Errorf("entry at offset %d: %w", offset, err)
}
