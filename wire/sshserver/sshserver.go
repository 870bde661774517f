// Package sshserver serves a [wire.Server] over SSH, in place of sshd and
// git-shell. It starts no process, and offers no shell or forwarding.
//
// A client logs in with a public key. It then opens a session, and asks to run
// git-upload-pack or git-receive-pack on a path. The server turns that command into
// a [wire.Request], and passes the session's input and output to
// [wire.Server.ServeStream].
package sshserver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/gitkeel/gitkeel/wire"
	"github.com/gitkeel/gitkeel/wire/internal/server/listen"
)

const (
	maxSessions = 32          // On one connection.
	closeGrace  = time.Second // How long a client gets to close when the server wants to.
	userKey     = "user"      // Where the user is in a connection's ssh.Permissions.
)

// Server accepts SSH connections. Do not change it once it is in use.
type Server struct {
	// Git serves the requests, and decides what each user may do.
	Git *wire.Server

	// HostKeys identify the server. There must be at least one.
	HostKeys []ssh.Signer

	// Authenticate returns the user who owns a key, or an error to refuse the key.
	// That user becomes the request's User. The login is the name before the "@".
	// A call does not mean that the client holds the key: a client may ask about a
	// key, and then not go on to prove it.
	Authenticate func(ctx context.Context, login string, key ssh.PublicKey) (user string, err error)

	// Timeout is how long a connection may go without a command, its handshake
	// included. The default is a minute.
	Timeout time.Duration
}

// Serve accepts connections on l. To stop gracefully, close l: Serve returns nil when
// the last command has ended. The end of ctx closes both l and the connections.
func (s *Server) Serve(ctx context.Context, l net.Listener) error {
	if s.Git == nil || len(s.HostKeys) == 0 || s.Authenticate == nil {
		return errors.New("an SSH server needs Git, HostKeys and Authenticate")
	}
	return listen.Serve(ctx, l, s.serveConn)
}

// serveConn does the handshake, and then serves the connection's sessions until it closes.
func (s *Server) serveConn(ctx, accepting context.Context, tcp net.Conn) {
	idle := newIdleTimer(cmp.Or(s.Timeout, time.Minute), func() { tcp.Close() })
	defer idle.pause() // Nothing resumes it, so this stops it for good.
	// A shutdown waits for running commands, but only briefly for an idle connection.
	cancelShorten := context.AfterFunc(accepting, func() { idle.shorten(closeGrace) })
	defer cancelShorten()

	conn, channels, requests, err := ssh.NewServerConn(tcp, s.sshConfig(ctx))
	if err != nil {
		return
	}
	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() { ssh.DiscardRequests(requests) })

	slots := make(chan struct{}, maxSessions) // Holds one value for each open session.
	for offer := range channels {
		if accepting.Err() != nil {
			_ = offer.Reject(ssh.ConnectionFailed, "the server is shutting down")
			continue
		}
		if offer.ChannelType() != "session" || len(slots) == cap(slots) {
			_ = offer.Reject(ssh.Prohibited, fmt.Sprintf("only git is served, in at most %d sessions", maxSessions))
			continue
		}
		channel, requests, err := offer.Accept()
		if err != nil {
			continue
		}
		session := &session{Channel: channel, git: s.Git, conn: conn, idle: idle, closed: make(chan struct{})}
		slots <- struct{}{}
		running.Go(func() {
			defer func() { <-slots }()
			session.serve(ctx, requests)
		})
	}
}

// sshConfig returns the settings for one handshake. The user travels in the key's
// Permissions, because the connection keeps only those of the key that was proved.
func (s *Server) sshConfig(ctx context.Context) *ssh.ServerConfig {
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
	return config
}
