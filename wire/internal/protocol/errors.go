package protocol

import "errors"

// A server refuses with these, and a client reports a refusal with them. Package
// wire exports and documents them.
var (
	ErrUnauthorized   = errors.New("authentication required")
	ErrForbidden      = errors.New("access denied")
	ErrNotFastForward = errors.New("non-fast-forward")
)

// ErrUnavailable marks a failure of a service that holds repositories. A server tells
// the client only this error's own text.
var ErrUnavailable = errors.New("storage is unavailable; try again later")

// NoRepository is all that a server says of a repository that it does not have.
const NoRepository = "repository not found"
