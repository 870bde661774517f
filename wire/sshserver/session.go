package sshserver

import (
	"context"
	"fmt"
	"io"
	"sync"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/gitkeel/gitkeel/wire"
)

// exitFailure is the exit status of a command that failed. Git's commands use it too.
const exitFailure = 128

// session is one channel of a connection. It runs one command.
type session struct {
	ssh.Channel
	git    *wire.Server
	conn   *ssh.ServerConn
	idle   *idleTimer    // The connection's.
	closed chan struct{} // Closed when the channel is.
}

// serve answers the channel's requests, which end when the channel closes. A client
// may first set GIT_PROTOCOL, and then start one command. All else is refused.
func (s *session) serve(ctx context.Context, requests <-chan *ssh.Request) {
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer close(s.closed)

	var gitProtocol string
	started := false
	for r := range requests {
		if started {
			_ = r.Reply(false, nil)
			continue
		}
		if value, ok := protocolIn(r); ok {
			gitProtocol = value
			_ = r.Reply(true, nil)
			continue
		}
		command, ok := commandIn(r)
		_ = r.Reply(ok, nil)
		if ok {
			started = true
			running.Go(func() { s.run(ctx, command, gitProtocol) })
		}
	}
}

// protocolIn returns the value of a request that sets the variable GIT_PROTOCOL.
func protocolIn(r *ssh.Request) (value string, ok bool) {
	if r.Type != "env" {
		return "", false
	}
	var env struct{ Name, Value string }
	err := ssh.Unmarshal(r.Payload, &env)
	return env.Value, err == nil && env.Name == "GIT_PROTOCOL"
}

// commandIn returns the command of a request that starts one. A request for a shell
// counts as an empty command, so that the user is told why there is no shell.
func commandIn(r *ssh.Request) (command string, ok bool) {
	switch r.Type {
	case "shell":
		return "", true
	case "exec":
		var exec struct{ Command string }
		err := ssh.Unmarshal(r.Payload, &exec)
		return exec.Command, err == nil
	}
	return "", false
}

// run serves a command, sends its exit status, and closes the channel.
func (s *session) run(ctx context.Context, command, gitProtocol string) {
	var exit struct{ Status uint32 }
	if err := s.serveGit(ctx, command, gitProtocol); err != nil {
		exit.Status = exitFailure
	}
	_ = s.CloseWrite()
	_, _ = s.SendRequest("exit-status", false, ssh.Marshal(&exit))
	s.Channel.Close()
}

// serveGit holds the conversation that a command asks for. The client has been told
// of an error that it returns.
func (s *session) serveGit(ctx context.Context, command, gitProtocol string) error {
	repo, push, err := parseCommand(command)
	if err != nil {
		fmt.Fprintln(s.Stderr(), err)
		return err
	}
	req := &wire.Request{
		Repo:       repo,
		Push:       push,
		User:       s.conn.Permissions.Extensions[userKey],
		RemoteAddr: s.conn.RemoteAddr().String(),
		Protocol:   gitProtocol,
	}
	s.idle.pause()
	defer s.idle.resume()
	// To interrupt, ServeStream closes both its input and its output. Here they are
	// one channel, so the input hides its Close.
	in := struct{ io.Reader }{s}
	return s.git.ServeStream(ctx, req, in, s)
}

// Close interrupts the command. A channel's blocked reads and writes return only
// when the client agrees to close it. If the client does not agree in time, Close
// ends the whole connection.
func (s *session) Close() error {
	dropConn := time.AfterFunc(closeGrace, func() { s.conn.Close() })
	defer dropConn.Stop()
	err := s.Channel.Close()
	<-s.closed
	return err
}
