package protocol

import "errors"

// A server refuses with these, and a client reports a refusal with them.
var (
	ErrUnauthorized   = errors.New("authentication required")
	ErrForbidden      = errors.New("access denied")
	ErrNotFastForward = errors.New("non-fast-forward")
)

// NoRepository is all that a server says of a repository that it does not have.
const NoRepository = "repository not found"
