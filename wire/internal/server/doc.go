// Package server answers git's clients. Package wire documents its options, and
// hands each request to a [Handler].
//
// Every request takes the same steps, whatever its transport:
//
//  1. The transport describes it in a [Request] (http.go, daemon.go, stream.go).
//  2. serve wraps it in an exchange, which applies the limits, reports a failure to
//     the client and the log, and releases what was held (exchange.go).
//  3. admit asks the application whether the client may go on, and opens the
//     repository (admit.go).
//  4. converse sends the advertisement, which says what the server has and can do,
//     and then answers the client's commands (converse.go).
//  5. A command is a part of a fetch (fetch.go), or it is a push (push.go).
//
// Over HTTP, a fetch may also be given links to large blobs or to a bundle
// (links.go). The client follows those in requests of their own (download.go).
//
// The packages below this one know neither the transport nor the application's hooks:
//
//	listen     accepts connections, and gives up on clients that stall
//	request    parses what a client sends, within limits
//	served     shows a repository as one request may see it
//	upload     answers a fetch: git-upload-pack
//	packcache  lets identical fetches share one pack
//	receive    does the steps of a push: git-receive-pack
package server
