package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/term"

	"github.com/gitkeel/gitkeel/wire"
)

// askCredentials asks as git does: the program in GIT_ASKPASS, or else the terminal.
func askCredentials(ctx context.Context, address string) (c wire.Credentials, err error) {
	if u, _ := url.Parse(address); u == nil || u.User == nil {
		if c.Username, err = prompt(ctx, "Username for '"+address+"': ", false); err != nil {
			return c, err
		}
	}
	c.Password, err = prompt(ctx, "Password for '"+address+"': ", true)
	return c, err
}

func prompt(ctx context.Context, question string, secret bool) (string, error) {
	if program := os.Getenv("GIT_ASKPASS"); program != "" {
		out, err := exec.CommandContext(ctx, program, question).Output()
		if err != nil {
			return "", fmt.Errorf("GIT_ASKPASS: %w", err)
		}
		return strings.TrimRight(string(out), "\r\n"), nil
	}
	stdin := int(os.Stdin.Fd())
	state, err := term.GetState(stdin)
	if err != nil || os.Getenv("GIT_TERMINAL_PROMPT") == "0" {
		return "", errors.New("the credentials are missing or wrong, and there is no terminal to ask on; set GIT_ASKPASS or put them in the URL")
	}
	fmt.Fprint(os.Stderr, question)
	var answer []byte
	done := make(chan error, 1)
	go func() { // An interrupt does not end a read of the terminal.
		var err error
		if secret {
			answer, err = term.ReadPassword(stdin)
			fmt.Fprintln(os.Stderr)
		} else {
			answer, _, err = bufio.NewReader(os.Stdin).ReadLine()
		}
		done <- err
	}()
	select {
	case err := <-done:
		return string(answer), err
	case <-ctx.Done():
		return "", errors.Join(ctx.Err(), term.Restore(stdin, state))
	}
}
