package transport

import (
	"encoding/base64"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"unicode"
)

// keyring holds credentials by the origin that they were given for. Nothing
// else decides where they are sent.
type keyring struct {
	mu      sync.Mutex
	origins map[string]access
	secrets []string // For Clean: every secret that has been seen, refused ones too.
}

// access is what requests to one origin carry.
type access struct {
	Credentials
	header http.Header

	// A user without a password is sent only once the remote asks, because some
	// hosts refuse a bad login even to a public repository.
	withheld bool
}

// mayBeToken reports whether a user's name is so long that it may be a secret.
func mayBeToken(user string) bool { return len(user) >= 20 }

// origin returns "scheme://host", without a port that goes without saying.
func origin(scheme, host string) string {
	switch scheme {
	case "http":
		host = strings.TrimSuffix(host, ":80")
	case "https":
		host = strings.TrimSuffix(host, ":443")
	}
	return scheme + "://" + strings.ToLower(host)
}

// start fills a new keyring with the caller's credentials and header, for the
// remote's own origin.
func (k *keyring) start(origin string, c Credentials, header http.Header) {
	k.origins = make(map[string]access)
	for _, value := range header.Values("Authorization") {
		k.secrets = append(k.secrets, value[strings.LastIndexByte(value, ' ')+1:])
	}
	k.set(origin, c)
	userOnly := c.Username != "" && c.Password == "" && c.Token == ""
	k.origins[origin] = access{Credentials: c, header: header, withheld: userOnly}
}

// set gives an origin credentials that are sent from now on, and notes their secrets.
func (k *keyring) set(origin string, c Credentials) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.origins[origin] = access{Credentials: c, header: k.find(origin).header}
	k.secrets = append(k.secrets, basicAuth(c), c.Password, c.Token)
	if mayBeToken(c.Username) {
		k.secrets = append(k.secrets, c.Username)
	}
}

func (k *keyring) get(origin string) access {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.find(origin)
}

// find returns an origin's access. What was given for http://HOST holds for
// https://HOST too, but not the other way round. The caller holds k.mu.
func (k *keyring) find(origin string) access {
	if a, ok := k.origins[origin]; ok {
		return a
	}
	return k.origins[strings.Replace(origin, "https:", "http:", 1)]
}

// authorize gives a request the credentials of its origin, and takes away any others.
func (d *Dialer) authorize(req *http.Request) {
	req.Header.Del("Authorization")
	for name := range d.opts.Header {
		req.Header.Del(name)
	}
	a := d.keys.get(originOf(req.URL))
	for name, values := range a.header {
		req.Header[http.CanonicalHeaderKey(name)] = values
	}
	switch {
	case a.Token != "":
		req.Header.Set("Authorization", "Bearer "+a.Token)
	case a.Credentials != (Credentials{}) && !a.withheld:
		req.Header.Set("Authorization", "Basic "+basicAuth(a.Credentials))
	}
}

func originOf(u *url.URL) string { return origin(u.Scheme, u.Host) }

func basicAuth(c Credentials) string {
	return base64.StdEncoding.EncodeToString([]byte(c.Username + ":" + c.Password))
}

// Redact returns a URL without the parts that may grant access.
func Redact(u *url.URL) string {
	return (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path}).String()
}

// Blanking a secret shorter than this would garble every message, and give the
// secret away by the gaps.
const minBlankedSecret = 6

// Clean makes text that a remote had a hand in safe to show. It blanks
// credentials that the remote echoed, and replaces every character that could
// steer a terminal, except tab, newline and carriage return.
func (d *Dialer) Clean(text string) string {
	d.keys.mu.Lock()
	defer d.keys.mu.Unlock()
	for _, secret := range d.keys.secrets {
		if len(secret) >= minBlankedSecret {
			text = strings.ReplaceAll(text, secret, "***")
		}
	}
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) && r != '\t' && r != '\n' && r != '\r' || unicode.Is(unicode.Bidi_Control, r) {
			return '?'
		}
		return r
	}, text)
}

// CleanLine is [Dialer.Clean], and also removes carriage returns, with which text
// could overwrite what was printed before it.
func (d *Dialer) CleanLine(text string) string { return strings.ReplaceAll(d.Clean(text), "\r", "") }

// CleanError returns err with a text that has been through [Dialer.CleanLine]. Nil stays nil.
func (d *Dialer) CleanError(err error) error {
	if err == nil {
		return nil
	}
	return &cleanError{d.CleanLine(err.Error()), err}
}

type cleanError struct {
	text  string
	cause error
}

func (e *cleanError) Error() string { return e.text }
func (e *cleanError) Unwrap() error { return e.cause }
