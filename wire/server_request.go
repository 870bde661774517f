package wire

import (
	"net/http"
	"time"

	"github.com/gitkeel/gitkeel/wire/internal/server"
)

// Request describes one HTTP request, or one connection of another transport. The
// caller of [Server.ServeStream] fills it in. For HTTP and git:// the server does.
type Request struct {
	// Repo is the repository's name, such as "team/app.git". The server trims
	// the slashes around it, and refuses backslashes, control characters and
	// the elements "", "." and "..".
	Repo string

	// Push is true for git-receive-pack, which writes, and false for git-upload-pack.
	Push bool

	// User is who the transport or [Server.Authorize] found the client to be.
	User string

	Host       string        // The server's name as the client gave it, if it did.
	RemoteAddr string        // The client's network address, if it has one.
	HTTP       *http.Request // Nil on other transports. Leave its body alone.

	// Protocol is the value of GIT_PROTOCOL, such as "version=2".
	Protocol string

	// Stateless and AdvertiseOnly are git's --stateless-rpc and --advertise-refs.
	// Over HTTP, one request gets only the advertisement, and each later one
	// carries a command with all that is needed to answer it.
	Stateless, AdvertiseOnly bool

	// The server sets these from each command as it arrives, which is after
	// Authorize has run. They are what the client says, and are not verified.
	Agent, SessionID string
	ServerOptions    []string
}

// Record describes one finished piece of work.
type Record struct {
	Request Request

	// Command is "advertise", "ls-refs", "fetch", "object-info", "bundle-uri",
	// "push" or "download". It is empty if the request failed before naming one.
	Command string

	Objects           int   // In the pack that was sent, or that was received and completed.
	BytesIn, BytesOut int64 // Without the transport's own framing.
	Shared            bool  // The pack was built for an identical fetch.
	Duration          time.Duration
	Err               error // Refusing refs of a push does not count as an error.
}

// exportRecord converts the server's record to the public type.
func exportRecord(r server.Record) Record {
	return Record{
		Request:  Request(r.Request),
		Command:  r.Command,
		Objects:  r.Objects,
		BytesIn:  r.BytesIn,
		BytesOut: r.BytesOut,
		Shared:   r.Shared,
		Duration: r.Duration,
		Err:      r.Err,
	}
}
