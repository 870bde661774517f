package protocol

import "errors"

// A server refuses with these, and a client reports a refusal with them.
var (
	ErrUnauthorized = errors.New("authentication required")
	ErrForbidden    = errors.New("access denied")
)
