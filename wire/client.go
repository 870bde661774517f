package wire

import (
	"context"
	"io"
	"net/http"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client"
	"github.com/gitkeel/gitkeel/wire/internal/client/transport"
)

// ConnectOptions say how to reach a remote. The zero value works.
//
// A remote's address is an http, https, ssh, git or file URL, "user@host:path"
// for SSH, or the path of a repository or of a bundle.
type ConnectOptions struct {
	// Credentials go to the scheme, host and port of the remote's address, and
	// nowhere else. A password in the address takes their place.
	Credentials Credentials

	// AskCredentials, if set, is called when a server refuses a request because it
	// needs credentials. After a redirect the url is not the remote's address, so
	// check it before answering. If the url has a user, only the Password is needed.
	AskCredentials func(ctx context.Context, url string) (Credentials, error)

	// HTTPHeader is added to requests. Like Credentials, it goes only to the scheme,
	// host and port of the remote's address.
	HTTPHeader http.Header

	// HTTPClient makes the requests. The default takes proxies from the environment.
	HTTPClient *http.Client

	// SSH configures SSH connections. Unset fields default as in OpenSSH: User to
	// the local user, Auth to the agent and the keys in ~/.ssh, and
	// HostKeyCallback to a check against known_hosts.
	SSH *ssh.ClientConfig

	// OpenLocal opens a remote whose address is a path. The client serves that
	// repository within the process, and then closes it. The default is
	// [storage.Open] without options.
	OpenLocal func(ctx context.Context, path string) (*storage.Repository, error)

	// Timeout is how long the remote may stay silent while the client waits for it.
	// Zero means two minutes, and a negative value means no limit. The error matches
	// [os.ErrDeadlineExceeded].
	Timeout time.Duration

	// ProtocolV0 asks for version 0 of the protocol. By default the client asks for
	// version 2, and uses version 0 only if the remote lacks that.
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

// clientOptions copies the options into the form that package client takes. The
// receiver may be nil.
func (o *ConnectOptions) clientOptions() client.Options {
	if o == nil {
		o = &ConnectOptions{}
	}
	opts := client.Options{
		Transport: transport.Options{
			Credentials: transport.Credentials(o.Credentials),
			Header:      o.HTTPHeader,
			HTTPClient:  o.HTTPClient,
			SSH:         o.SSH,
			Timeout:     o.Timeout,
			Serve:       localRemote{o.OpenLocal}.serve,
		},
		ProtocolV0:    o.ProtocolV0,
		ServerOptions: o.ServerOptions,
		Progress:      o.Progress,
		Messages:      o.Messages,
	}
	if ask := o.AskCredentials; ask != nil {
		opts.Transport.Ask = func(ctx context.Context, url string) (transport.Credentials, error) {
			answer, err := ask(ctx, url)
			return transport.Credentials(answer), err
		}
	}
	return opts
}
