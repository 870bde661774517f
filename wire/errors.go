package wire

import "errors"

var (
	// ErrUnauthorized means that a request had no credentials, or wrong
	// ones. Over HTTP it is status 401, which makes git ask for a password.
	ErrUnauthorized = errors.New("authentication required")

	// ErrForbidden means that the caller may not do what it asked. Over HTTP
	// it is status 403.
	ErrForbidden = errors.New("access denied")
)
