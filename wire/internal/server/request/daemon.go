package request

import (
	"strings"

	"github.com/gitkeel/gitkeel/internal/pktline"
)

// Daemon is the packet that opens a git:// connection:
//
//	SERVICE SP PATH NUL [ "host=" HOST NUL ] [ NUL 1*( PARAMETER NUL ) ]
type Daemon struct {
	Service, Path, Host string
	Protocol            string // The parameters, joined by colons.
}

// ReadDaemon reads the opening packet.
func ReadDaemon(in *pktline.Reader) (Daemon, error) {
	_, line, err := in.Line()
	if err != nil {
		return Daemon{}, err
	}
	command, rest, _ := strings.Cut(line, "\x00")
	service, path, hasPath := strings.Cut(command, " ")
	d := Daemon{Service: service, Path: path}
	if !hasPath {
		return d, unexpected(line)
	}
	if host, ok := strings.CutPrefix(rest, "host="); ok {
		d.Host, rest, _ = strings.Cut(host, "\x00")
	}
	d.Protocol = strings.ReplaceAll(strings.Trim(rest, "\x00"), "\x00", ":")
	return d, nil
}
