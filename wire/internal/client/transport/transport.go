// Package transport carries git's conversations to a remote over HTTP, SSH,
// git:// or within the process. It knows nothing of what is said.
//
// A [Dialer] parses an address (endpoint.go), and opens a [Conn] of one of two
// kinds. Over HTTP each request and its reply are one exchange (http.go,
// request.go). The other three are streams that stay open (stream.go, ssh.go).
//
// Three rules hold for all of them. A wait for the remote ends when no byte has
// moved for too long (watchdog.go). Credentials go only to the origin that they
// were given for, which is a scheme, a host and a port. And text that a remote had
// a hand in can be cleaned of secrets and control characters (both in secrets.go).
package transport

import (
	"context"
	"io"
	"net/http"
	"time"

	"golang.org/x/crypto/ssh"
)

// DefaultTimeout is how long a remote may stay silent, unless
// [Options.Timeout] says otherwise.
const DefaultTimeout = 2 * time.Minute

// Credentials are a user and password, or a bearer token.
type Credentials struct{ Username, Password, Token string }

// Options say how to reach a remote. The zero value works for all but a local one.
type Options struct {
	Credentials Credentials
	Ask         func(ctx context.Context, url string) (Credentials, error)
	Header      http.Header
	HTTPClient  *http.Client
	SSH         *ssh.ClientConfig
	Timeout     time.Duration // Negative for none.

	// Serve is the far end of a local path. The parameters are those of GIT_PROTOCOL.
	Serve func(ctx context.Context, path, service, parameters string, in io.Reader, out io.Writer) error
}

// Conn is one conversation with a service. Reading it gives the remote's
// advertisement, and after each Send the reply. It ends with the context that
// made it, and is not safe for concurrent use.
type Conn interface {
	io.ReadCloser

	// Send makes a request, which must stay readable until the next Send or Close.
	Send(request *io.SectionReader) error

	// Stateless reports whether the remote forgets each request once it has replied.
	Stateless() bool
}

// Dialer reaches one remote, and remembers the credentials that it took.
type Dialer struct {
	*Endpoint
	opts Options
	keys keyring
}

// NewDialer returns a Dialer for an address that [ParseEndpoint] accepts.
// Credentials in the address win over those in the options.
func NewDialer(address string, opts Options) (*Dialer, error) {
	e, err := ParseEndpoint(address)
	if err != nil {
		return nil, err
	}
	if opts.Timeout == 0 {
		opts.Timeout = DefaultTimeout
	}
	given := opts.Credentials
	switch {
	case e.password != "":
		given = Credentials{Username: e.user, Password: e.password}
	case e.user != "" && given.Token == "":
		given.Username = e.user
	}
	d := &Dialer{Endpoint: e, opts: opts}
	d.keys.start(origin(e.Scheme, e.Host), given, opts.Header)
	return d, nil
}

// Dial starts a conversation, in protocol version 2 if v2 is set and the remote knows it.
func (d *Dialer) Dial(ctx context.Context, service string, v2 bool) (Conn, error) {
	parameters := ""
	if v2 {
		parameters = "version=2"
	}
	switch d.Scheme {
	case "http", "https":
		return d.dialHTTP(ctx, service, parameters)
	case "ssh":
		return d.dialStream(ctx, service, parameters, d.openSSH)
	case "git":
		return d.dialStream(ctx, service, parameters, d.openDaemon)
	}
	return d.dialStream(ctx, service, parameters, d.openLocal)
}

// Credentials returns those that are in use for the remote's own origin.
func (d *Dialer) Credentials() Credentials { return d.keys.get(origin(d.Scheme, d.Host)).Credentials }
