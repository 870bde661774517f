package transport

import (
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
)

var addresses = map[string]Endpoint{
	"https://ann:p%40ss@host:8443/a%20b.git": {"https", "host:8443", "/a b.git", "ann", "p@ss", "https://host:8443/a%20b.git"},
	"https://token@host/r":                   {"https", "host", "/r", "token", "", "https://host/r"},
	"ssh://git:pw@[::1]:2222/~ann/r.git":     {"ssh", "[::1]:2222", "~ann/r.git", "git", "pw", "ssh://git@[::1]:2222/~ann/r.git"},
	"git+ssh://host/r":                       {"ssh", "host", "/r", "", "", "git+ssh://host/r"},
	"git://host/r.git":                       {"git", "host", "/r.git", "", "", "git://host/r.git"},
	"git@host:team/r.git":                    {"ssh", "host", "team/r.git", "git", "", "git@host:team/r.git"},
	"[git@host:2222]:r.git":                  {"ssh", "host:2222", "r.git", "git", "", "[git@host:2222]:r.git"},
	"git@[host:2222]:r.git":                  {"ssh", "host:2222", "r.git", "git", "", "git@[host:2222]:r.git"},
	"git@[::1]:/srv/r:1":                     {"ssh", "[::1]", "/srv/r:1", "git", "", "git@[::1]:/srv/r:1"},
}

func TestParseEndpoint(t *testing.T) {
	for address, want := range addresses {
		if got, err := ParseEndpoint(address); err != nil || *got != want {
			t.Errorf("%s: got %#v, %v", address, got, err)
		}
	}
	for _, path := range []string{"r.git", "./a:b", "file:///srv/r.git"} {
		if got, err := ParseEndpoint(path); err != nil || got.Scheme != "file" {
			t.Errorf("%s: got %#v, %v", path, got, err)
		}
	}
	for bad, cause := range map[string]string{
		"":                         "it is empty",
		"ftp://u:secret@host/r":    `the scheme "ftp"`,
		"https://u:secret#@host/r": "in a password as %XX",
		"https:///r":               "it names no host",
		"host:":                    "it names no repository",
		"host:--upload-pack=x":     "take its path for an option",
		"git://host/a%00host=b":    "it holds a NUL",
		"file://host/r":            "a file URL is",
	} {
		got, err := ParseEndpoint(bad)
		errtest.Says(t, err, cause)
		if err != nil && strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %#v, %v", bad, got, err)
		}
	}
}

func FuzzParseEndpoint(f *testing.F) {
	for address := range addresses {
		f.Add(address)
	}
	f.Fuzz(func(t *testing.T, address string) {
		e, err := ParseEndpoint(address)
		if err != nil {
			return
		}
		again, err := ParseEndpoint(e.String())
		if err != nil || again.password != "" || again.Host != e.Host || again.Path != e.Path {
			t.Errorf("%q is stored as %q, which reads as %#v, %v", address, e, again, err)
		}
	})
}
