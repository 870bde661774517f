package wire

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client/remote"
	"github.com/gitkeel/gitkeel/wire/internal/client/transport"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// ConnectOptions say how to reach a remote. The zero value works.
//
// A remote's address is an http, https, ssh, git or file URL, "user@host:path"
// for SSH, or the path of a repository or of a bundle.
type ConnectOptions struct {
	// Credentials go to the scheme, host and port of the remote's address, and
	// nowhere else. A password in the address takes their place.
	Credentials Credentials

	// AskCredentials, if set, is called when a server refuses a request for want
	// of credentials. After a redirect the url is not the remote's, so look at it.
	// If the url has a user, only the Password is needed.
	AskCredentials func(ctx context.Context, url string) (Credentials, error)

	// HTTPHeader is added to requests, under the same rule as Credentials.
	HTTPHeader http.Header

	// HTTPClient makes the requests. The default takes proxies from the environment.
	HTTPClient *http.Client

	// SSH configures SSH connections. Unset fields default as in OpenSSH: User to
	// the local user, Auth to the agent and the keys in ~/.ssh, and
	// HostKeyCallback to a check against known_hosts.
	SSH *ssh.ClientConfig

	// OpenLocal opens a remote that is a path, which is then served within the
	// process and closed. The default is [storage.Open] without options.
	OpenLocal func(ctx context.Context, path string) (*storage.Repository, error)

	// Timeout is how long the remote may stay silent while it is waited for. Zero
	// means two minutes, and a negative value for ever. The error matches
	// [os.ErrDeadlineExceeded].
	Timeout time.Duration

	// ProtocolV0 asks for version 0 of the protocol. Otherwise that is only the
	// fallback from version 2.
	ProtocolV0 bool

	// ServerOptions go with each command, and need version 2. A push sends none.
	ServerOptions []string

	// Progress, if set, is told how the work goes, one call at a time.
	Progress func(storage.Progress)

	// Messages, if set, gets what the remote has to say to the user, without the
	// characters that could steer a terminal.
	Messages io.Writer
}

// Credentials are a user and a password, or for HTTP a bearer token.
type Credentials struct {
	Username, Password string
	Token              string
}

// String hides the secrets, in case the value is printed.
func (c Credentials) String() string { return "(credentials)" }

// client is one operation's connection to a remote.
type client struct {
	*remote.Session
	dialer *transport.Dialer
	opts   *ConnectOptions
	format object.Format // Of what is to be pushed.

	reporting sync.Mutex // Makes the caller's callbacks serial.
}

func newClient(address string, opts *ConnectOptions) (*client, error) {
	c := &client{opts: cmp.Or(opts, &ConnectOptions{})}
	how := transport.Options{
		Credentials: transport.Credentials(c.opts.Credentials),
		Header:      c.opts.HTTPHeader,
		HTTPClient:  c.opts.HTTPClient,
		SSH:         c.opts.SSH,
		Timeout:     c.opts.Timeout,
		Serve:       c.serveLocal,
	}
	if ask := c.opts.AskCredentials; ask != nil {
		how.Ask = func(ctx context.Context, url string) (transport.Credentials, error) {
			answer, err := ask(ctx, url)
			return transport.Credentials(answer), err
		}
	}
	var err error
	c.dialer, err = transport.NewDialer(address, how)
	return c, err
}

// converse runs talk with an open session. The error says what was being done
// to which remote, and is safe to show.
func (c *client) converse(ctx context.Context, service, doing string, talk func() error) error {
	opts := remote.Options{V0: c.opts.ProtocolV0, ServerOptions: c.opts.ServerOptions, Format: c.format}
	if c.opts.Messages != nil {
		opts.Message = c.relay
	}
	var err error
	if c.Session, err = remote.Open(ctx, c.dialer, service, opts); err == nil {
		defer c.Close()
		err = talk()
	}
	if err == nil {
		return nil
	}
	if ctx.Err() != nil && !errors.Is(err, ctx.Err()) {
		err = fmt.Errorf("%w: %w", ctx.Err(), err)
	}
	return c.dialer.CleanError(fmt.Errorf("%s %s: %w", doing, c.dialer, err))
}

func (c *client) relay(text []byte) {
	c.reporting.Lock()
	defer c.reporting.Unlock()
	_, _ = io.WriteString(c.opts.Messages, c.dialer.Clean(string(text)))
}

// progress returns the function to report to, which is nil if nobody listens.
func (c *client) progress() func(storage.Progress) {
	if c.opts.Progress == nil {
		return nil
	}
	return func(p storage.Progress) {
		c.reporting.Lock()
		defer c.reporting.Unlock()
		c.opts.Progress(p)
	}
}

func (c *client) serveLocal(ctx context.Context, path, service, parameters string, in io.Reader, out io.Writer) error {
	open := c.opts.OpenLocal
	if open == nil {
		open = func(ctx context.Context, path string) (*storage.Repository, error) {
			return storage.Open(ctx, path, nil)
		}
	}
	repo, err := open(ctx, path)
	if errors.Is(err, storage.ErrNotRepository) {
		if suffixed, other := open(ctx, path+".git"); !errors.Is(other, storage.ErrNotRepository) {
			repo, err = suffixed, other
		}
	}
	if err != nil {
		return err
	}
	defer repo.Close()
	server := &Server{
		Repos:     Single(repo),
		Authorize: func(context.Context, *Request) error { return nil },
		Limits:    Limits{Idle: -1, RequestBytes: -1, PushBytes: -1, Wants: -1, Haves: -1, Prefixes: -1, Commands: -1, CacheBytes: -1},
	}
	return server.ServeStream(ctx, &Request{Repo: "local", Push: service == protocol.ReceivePack, Protocol: parameters}, in, out)
}

// checkFormat refuses a remote whose objects have other names than repo's.
func (c *client) checkFormat(repo *storage.Repository) error {
	if c.Format != repo.Format() {
		return fmt.Errorf("the remote's object format is %v, and this repository's is %v", c.Format, repo.Format())
	}
	return nil
}
