package transport

import (
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"strings"
)

// Endpoint is a remote's address.
type Endpoint struct {
	Scheme string // "http", "https", "ssh", "git" or "file".
	Host   string // With the port, if one was given.
	Path   string // Unescaped.

	user, password string
	text           string
}

// ParseEndpoint reads a URL, an scp-style address ("user@host:path") or a local
// path. Its errors never repeat the address, which may hold a password.
func ParseEndpoint(address string) (*Endpoint, error) {
	e, err := parseAnyForm(address)
	if err == nil {
		err = e.check()
	}
	if err != nil {
		return nil, fmt.Errorf("bad remote address: %w", err)
	}
	return e, nil
}

func parseAnyForm(address string) (*Endpoint, error) {
	if address == "" {
		return nil, errors.New("it is empty")
	}
	scheme, rest, isURL := strings.Cut(address, "://")
	if isURL && strings.EqualFold(scheme, "file") {
		return parseFileURL(rest)
	}
	if isURL && !strings.ContainsAny(scheme, "/@") {
		return parseURL(address)
	}
	if e := parseSCP(address); e != nil {
		return e, nil
	}
	return localEndpoint(address)
}

// String returns the address without credentials, fit to print and to store.
// An SSH address keeps its user, who is no secret and is needed again.
func (e *Endpoint) String() string { return e.text }

// Hostname returns the host without port or brackets.
func (e *Endpoint) Hostname() string { return (&url.URL{Host: e.Host}).Hostname() }

func (e *Endpoint) check() error {
	switch {
	case strings.ContainsAny(e.Host+e.Path, "\x00\n"):
		return errors.New("it holds a NUL or a newline")
	case e.Scheme != "file" && e.Hostname() == "":
		return errors.New("it names no host")
	case e.Path == "" && (e.Scheme == "ssh" || e.Scheme == "git"):
		return errors.New("it names no repository")
	case strings.HasPrefix(e.Path, "-"):
		return errors.New("the server would take its path for an option")
	}
	return nil
}

func parseURL(address string) (*Endpoint, error) {
	u, err := url.Parse(address)
	if err != nil || u.RawQuery != "" || u.Fragment != "" {
		return nil, errors.New(`it is not SCHEME://[USER[:PASSWORD]@]HOST[:PORT]/PATH (write a "/", "?", "#" or "%" in a password as %XX)`)
	}
	e := &Endpoint{Scheme: u.Scheme, Host: u.Host, Path: u.Path, user: u.User.Username()}
	e.password, _ = u.User.Password()
	u.User = nil
	switch u.Scheme {
	case "http", "https":
	case "ssh", "git+ssh", "ssh+git":
		e.Scheme = "ssh"
		if e.user != "" {
			u.User = url.User(e.user)
		}
		fallthrough
	case "git":
		if strings.HasPrefix(e.Path, "/~") { // A path in a user's home directory.
			e.Path = e.Path[1:]
		}
	default:
		return nil, fmt.Errorf("the scheme %q is not http, https, ssh, git or file", u.Scheme)
	}
	e.text = u.String()
	return e, nil
}

// parseSCP reads "[USER@]HOST:PATH". It returns nil for a local path, which has no
// colon before its first slash, or starts with a drive.
func parseSCP(address string) *Endpoint {
	// The path starts after the first colon that is not in brackets.
	bracketsEnd := 0
	if open := strings.IndexAny(address, "[:/"); open >= 0 && address[open] == '[' {
		bracketsEnd = strings.IndexByte(address, ']') + 1
	}
	restOfHost, path, ok := strings.Cut(address[bracketsEnd:], ":")
	host := address[:bracketsEnd] + restOfHost
	if !ok || strings.Contains(host, "/") || filepath.VolumeName(address) != "" {
		return nil
	}
	e := &Endpoint{Scheme: "ssh", Path: path, text: address}
	if strings.Contains(unbracket(host), "@") { // The user may be inside the brackets.
		host = unbracket(host)
	}
	if at := strings.LastIndexByte(host, '@'); at >= 0 {
		e.user, host = host[:at], host[at+1:]
	}
	// Brackets hold an IPv6 address, or let this form have a port: "[host:22]:path".
	// Only an IPv6 address, which has several colons, keeps them.
	e.Host = host
	if strings.Count(host, ":") <= 1 {
		e.Host = unbracket(host)
	}
	return e
}

func unbracket(host string) string {
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		return host[1 : len(host)-1]
	}
	return host
}

func parseFileURL(rest string) (*Endpoint, error) {
	path := strings.TrimPrefix(rest, "localhost")
	if !strings.HasPrefix(path, "/") && filepath.VolumeName(path) == "" {
		return nil, errors.New("a file URL is file:///ABSOLUTE/PATH")
	}
	if plain, err := url.PathUnescape(path); err == nil {
		path = plain
	}
	if filepath.VolumeName(path[1:]) != "" { // On Windows, "/C:/dir" means "C:/dir".
		path = path[1:]
	}
	return &Endpoint{Scheme: "file", Path: filepath.FromSlash(path), text: "file://" + rest}, nil
}

func localEndpoint(path string) (*Endpoint, error) {
	path, err := filepath.Abs(path)
	return &Endpoint{Scheme: "file", Path: path, text: path}, err
}
