// Package sshserver serves a [wire.Server] over SSH, in place of sshd and
// git-shell. It runs no command and offers no shell or forwarding.
package sshserver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/gitkeel/gitkeel/wire"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/server/listen"
)

const (
	maxSessions = 32 // On one connection.
	closeGrace  = time.Second
	userKey     = "user"
)

// Server accepts SSH connections. Do not change it once it is in use.
type Server struct {
	// Git serves the requests, and decides what each user may do.
	Git *wire.Server

	// HostKeys identify the server. There must be at least one.
	HostKeys []ssh.Signer

	// Authenticate returns the user who owns a key, which becomes the request's
	// User, or an error to refuse it. The login is the name before the "@". It is
	// also asked about keys that the client does not go on to prove it holds.
	Authenticate func(ctx context.Context, login string, key ssh.PublicKey) (user string, err error)

	// Timeout is how long a connection may go without a command, its handshake
	// included. The default is a minute.
	Timeout time.Duration
}

// Serve accepts connections on l. To stop gracefully close l, and it returns nil
// when the last command has ended. The end of ctx closes l and those connections.
func (s *Server) Serve(ctx context.Context, l net.Listener) error {
	if s.Git == nil || len(s.HostKeys) == 0 || s.Authenticate == nil {
		return errors.New("an SSH server needs Git, HostKeys and Authenticate")
	}
	return listen.Serve(ctx, l, s.serveConn)
}

func (s *Server) serveConn(ctx, accepting context.Context, tcp net.Conn) {
	idle := newIdleTimer(cmp.Or(s.Timeout, time.Minute), func() { tcp.Close() })
	defer idle.add(1) // Stops it.
	defer context.AfterFunc(accepting, func() { idle.shorten(closeGrace) })()
	config := &ssh.ServerConfig{
		ServerVersion: "SSH-2.0-gitkeel",
		PublicKeyCallback: func(meta ssh.ConnMetadata, key ssh.PublicKey) (*ssh.Permissions, error) {
			user, err := s.Authenticate(ctx, meta.User(), key)
			return &ssh.Permissions{Extensions: map[string]string{userKey: user}}, err
		},
	}
	for _, key := range s.HostKeys {
		config.AddHostKey(key)
	}
	conn, channels, requests, err := ssh.NewServerConn(tcp, config)
	if err != nil {
		return
	}
	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() { ssh.DiscardRequests(requests) })

	slots := make(chan struct{}, maxSessions)
	for offer := range channels {
		if accepting.Err() != nil {
			_ = offer.Reject(ssh.ConnectionFailed, "the server is shutting down")
			continue
		} else if offer.ChannelType() != "session" || len(slots) == cap(slots) {
			_ = offer.Reject(ssh.Prohibited, fmt.Sprintf("only git is served, in at most %d sessions", maxSessions))
			continue
		}
		channel, requests, err := offer.Accept()
		if err != nil {
			continue
		}
		slots <- struct{}{}
		running.Go(func() {
			defer func() { <-slots }()
			(&session{Channel: channel, git: s.Git, conn: conn, idle: idle, closed: make(chan struct{})}).serve(ctx, requests)
		})
	}
}

// session is one channel, which runs one command.
type session struct {
	ssh.Channel
	git    *wire.Server
	conn   *ssh.ServerConn
	idle   *idleTimer
	closed chan struct{}
}

func (s *session) serve(ctx context.Context, requests <-chan *ssh.Request) {
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer close(s.closed) // The requests end when the channel closes.

	var gitProtocol string
	started := false
	for r := range requests {
		var env struct{ Name, Value string }
		var exec struct{ Command string }
		switch {
		case !started && r.Type == "env" && ssh.Unmarshal(r.Payload, &env) == nil && env.Name == "GIT_PROTOCOL":
			gitProtocol = env.Value
			_ = r.Reply(true, nil)
		case !started && (r.Type == "shell" || r.Type == "exec" && ssh.Unmarshal(r.Payload, &exec) == nil):
			started = true
			_ = r.Reply(true, nil)
			running.Go(func() { s.run(ctx, exec.Command, gitProtocol) })
		default:
			_ = r.Reply(false, nil)
		}
	}
}

func (s *session) run(ctx context.Context, command, gitProtocol string) {
	req := &wire.Request{User: s.conn.Permissions.Extensions[userKey], RemoteAddr: s.conn.RemoteAddr().String(), Protocol: gitProtocol}
	var err error
	if req.Repo, req.Push, err = parseCommand(command); err != nil {
		fmt.Fprintln(s.Stderr(), err)
	} else {
		s.idle.add(1)
		err = s.git.ServeStream(ctx, req, struct{ io.Reader }{s}, s)
		s.idle.add(-1)
	}
	var exit struct{ Status uint32 }
	if err != nil {
		exit.Status = 128
	}
	_ = s.CloseWrite()
	_, _ = s.SendRequest("exit-status", false, ssh.Marshal(&exit))
	s.Channel.Close()
}

// Close interrupts the command. A channel's reads and writes return only when the
// client agrees to close it, so one that does not loses its connection.
func (s *session) Close() error {
	patience := time.AfterFunc(closeGrace, func() { s.conn.Close() })
	defer patience.Stop()
	err := s.Channel.Close()
	<-s.closed
	return err
}

// parseCommand reads "git-upload-pack 'PATH'" or "git-receive-pack 'PATH'". Git
// quotes the path for a shell, with '\” for a quote and '\!' for an exclamation mark.
func parseCommand(command string) (repo string, push bool, err error) {
	if rest, ok := strings.CutPrefix(command, "git "); ok {
		command = "git-" + rest
	}
	service, path, _ := strings.Cut(command, " ")
	if service != protocol.UploadPack && service != protocol.ReceivePack {
		return "", false, errors.New("this server has no shell: it runs only git-upload-pack and git-receive-pack")
	}
	var name strings.Builder
	quoted := false
	for i := 0; i < len(path); i++ {
		switch c := path[i]; {
		case c == '\'':
			quoted = !quoted
		case c == '\\' && !quoted && i+1 < len(path):
			i++
			name.WriteByte(path[i])
		case c == ' ' && !quoted:
			return "", false, fmt.Errorf("%s takes one path", service)
		default:
			name.WriteByte(c)
		}
	}
	if quoted {
		return "", false, errors.New("the path has an unclosed quote")
	}
	return name.String(), service == protocol.ReceivePack, nil
}

// idleTimer calls a function once nothing has been running for a while.
type idleTimer struct {
	mu      sync.Mutex
	timeout time.Duration
	timer   *time.Timer
	running int
}

func newIdleTimer(timeout time.Duration, expire func()) *idleTimer {
	return &idleTimer{timeout: timeout, timer: time.AfterFunc(timeout, expire)}
}

func (t *idleTimer) add(n int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.running += n; t.running == 0 {
		t.timer.Reset(t.timeout)
	} else {
		t.timer.Stop()
	}
}

func (t *idleTimer) shorten(timeout time.Duration) {
	t.mu.Lock()
	t.timeout = min(t.timeout, timeout)
	t.mu.Unlock()
	t.add(0)
}
