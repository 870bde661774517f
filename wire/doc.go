// Package wire speaks git's protocols, as a server and as a client.
//
// A [Server] stands in for git-http-backend, git-daemon and git-shell. It is
// an [net/http.Handler], and serves any other reader and writer too:
//
//	http.Handle("/", &wire.Server{Repos: repos, Authorize: check})
//
// The client's functions clone from, fetch from and push to any git host.
// Neither side runs git.
package wire
