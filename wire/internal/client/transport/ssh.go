package transport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os/user"
	"strings"
	"sync"

	"golang.org/x/crypto/ssh"

	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// maxExplanation bounds how much of a remote's own explanation goes into an error.
const maxExplanation = 1024

// openSSH runs the service as a remote command.
func (d *Dialer) openSSH(w *watchdog, service, parameters string) (link, error) {
	address := d.address("22")
	config, err := d.sshConfig(w, address)
	if err != nil {
		return link{}, err
	}
	conn, err := connect(w.ctx, address)
	if err != nil {
		return link{}, err
	}
	secured, channels, requests, err := ssh.NewClientConn(conn, address, config)
	if err != nil {
		// Package ssh has no error type for this failure, so go by its text.
		if strings.Contains(err.Error(), "unable to authenticate") {
			err = fmt.Errorf("%w for the user %q (a key with a passphrase must be in the agent): %w", protocol.ErrUnauthorized, config.User, err)
		}
		return link{}, err
	}
	session, err := ssh.NewClient(secured, channels, requests).NewSession()
	if err != nil {
		return link{}, err
	}
	if parameters != "" {
		// A server that refuses the variable speaks version 0.
		_ = session.Setenv("GIT_PROTOCOL", parameters)
	}
	stdin, errIn := session.StdinPipe()
	stdout, errOut := session.StdoutPipe()
	var stderr cappedText
	session.Stderr = &stderr
	if err := errors.Join(errIn, errOut, session.Start(service+" "+shellQuote(d.Path))); err != nil {
		return link{}, err
	}
	// When the replies end, the command's exit status says whether that is a failure.
	awaitExit := sync.OnceValue(func() error {
		if err := session.Wait(); err != nil {
			return fmt.Errorf("%s failed: %s", service, cmp.Or(strings.TrimSpace(string(stderr)), err.Error()))
		}
		return io.EOF
	})
	replies := readerFunc(func(p []byte) (int, error) {
		n, err := stdout.Read(p)
		if err == io.EOF {
			err = awaitExit()
		}
		return n, err
	})
	return link{replies, stdin, func() { _ = awaitExit() }}, nil
}

// sshConfig fills in what the caller's configuration leaves open.
func (d *Dialer) sshConfig(w *watchdog, address string) (*ssh.ClientConfig, error) {
	var config ssh.ClientConfig
	if d.opts.SSH != nil {
		config = *d.opts.SSH
	}
	given := d.Credentials()
	config.User = cmp.Or(given.Username, config.User)
	if config.User == "" {
		me, err := user.Current()
		if err != nil {
			return nil, fmt.Errorf("the address names no SSH user: %w", err)
		}
		// On Windows the name starts with a domain and a backslash.
		config.User = me.Username[strings.LastIndexByte(me.Username, '\\')+1:]
	}
	if config.Auth == nil {
		config.Auth = []ssh.AuthMethod{ssh.PublicKeysCallback(func() ([]ssh.Signer, error) {
			return append(agentKeys(w.ctx), fileKeys()...), nil
		})}
		switch {
		case given.Password != "":
			config.Auth = append(config.Auth, ssh.Password(given.Password))
		case d.opts.Ask != nil:
			config.Auth = append(config.Auth, ssh.PasswordCallback(func() (string, error) {
				// The time that a user takes to answer is not the remote's silence.
				w.setWaiting(false)
				defer w.setWaiting(true)
				return d.askPassword(w.ctx, config.User)
			}))
		}
	}
	if config.HostKeyCallback == nil {
		return &config, useKnownHosts(&config, address)
	}
	return &config, nil
}

func (d *Dialer) askPassword(ctx context.Context, user string) (string, error) {
	answer, err := d.opts.Ask(ctx, (&url.URL{Scheme: "ssh", User: url.User(user), Host: d.Host}).String())
	if err != nil {
		return "", fmt.Errorf("%w: %w", protocol.ErrUnauthorized, err)
	}
	d.keys.set(origin(d.Scheme, d.Host), Credentials{Username: user, Password: answer.Password})
	return answer.Password, nil
}

// cappedText keeps the first maxExplanation bytes that are written to it.
type cappedText []byte

func (c *cappedText) Write(p []byte) (int, error) {
	*c = append(*c, p[:min(len(p), maxExplanation-len(*c))]...)
	return len(p), nil
}
