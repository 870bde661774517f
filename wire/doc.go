// Package wire speaks git's protocols, as a server and as a client. Neither
// side runs git.
//
// A [Server] stands in for git-http-backend, git-daemon and git-shell. It is
// an [net/http.Handler], and serves any other reader and writer too:
//
//	http.Handle("/", &wire.Server{Repos: repos, Authorize: check})
//
// The server gets its repositories from a [Repositories]. [OpenDir] gives one
// that hosts a directory of them, and [Single] one that hosts just one.
//
// The client works with any git host. [Clone], [Fetch] and [Push] move objects
// and refs. [ListRefs] and [ObjectSizes] only ask. [Promisor] lets a partial
// clone fetch an object when it is first read. Each takes [ConnectOptions],
// which say how to reach the remote.
package wire
