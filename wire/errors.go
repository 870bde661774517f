package wire

import "github.com/gitkeel/gitkeel/wire/internal/protocol"

// [Server.Authorize] returns one of these errors to refuse a request. When a
// server refuses one of the client's functions, its error matches one too.
var (
	// ErrUnauthorized means that a request had no credentials, or wrong
	// ones. Over HTTP it is status 401, which makes git ask for a password.
	ErrUnauthorized = protocol.ErrUnauthorized

	// ErrForbidden means that the caller may not do what it asked. Over HTTP
	// it is status 403.
	ErrForbidden = protocol.ErrForbidden
)

// ErrNotFastForward means that a ref was not moved because the move needs force.
// Either its new value does not descend from the old one, or it is a tag.
var ErrNotFastForward = protocol.ErrNotFastForward

// RejectedError is the [RefResult.Err] of a ref that the remote of a push
// refused to move.
type RejectedError struct {
	Reason string // In the remote's words, such as "pre-receive hook declined".
}

// Error gives the reason.
func (e *RejectedError) Error() string { return "remote rejected: " + e.Reason }

// Is matches [ErrNotFastForward] if the remote gave that as its reason.
func (e *RejectedError) Is(target error) bool {
	return target == ErrNotFastForward && e.Reason == target.Error()
}

// ErrUnavailable marks a failure of a service that holds repositories, such as a
// database. A [Server] logs the whole error, and sends the client only this
// error's text. Over HTTP it is status 503.
var ErrUnavailable = protocol.ErrUnavailable
