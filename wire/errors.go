package wire

import "github.com/gitkeel/gitkeel/wire/internal/protocol"

// [Server.Authorize] refuses with these, and the client's functions report a
// server's refusal with them.
var (
	// ErrUnauthorized means that a request had no credentials, or wrong
	// ones. Over HTTP it is status 401, which makes git ask for a password.
	ErrUnauthorized = protocol.ErrUnauthorized

	// ErrForbidden means that the caller may not do what it asked. Over HTTP
	// it is status 403.
	ErrForbidden = protocol.ErrForbidden
)
