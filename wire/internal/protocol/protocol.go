// Package protocol holds what git's client and server sides have in common:
// names, capability lists, error packets and the sideband.
//
// The sideband lets one stream carry a pack, text for the user and a fatal error
// together. Each packet starts with a byte, its band, that says which of those it
// holds. A server writes through a [Mux], and a client reads through a [Demux]. While
// the server works, a [Pulse] slips progress and keepalives into the Mux, so that
// neither the client nor a proxy takes the silence for a dead connection.
package protocol

import (
	"bytes"
	"net/url"
	"strings"
)

// Agent is the value of the agent capability and of the User-Agent header.
// Some hosts speak the smart protocol only to agents that start with "git/".
const Agent = "git/gitkeel"

// The services.
const (
	UploadPack  = "git-upload-pack"
	ReceivePack = "git-receive-pack"
)

// IsService reports whether name is [UploadPack] or [ReceivePack].
func IsService(name string) bool { return name == UploadPack || name == ReceivePack }

// MissingObjects starts the reason for refusing a ref whose history did not
// all arrive. A colon and the first missing id follow.
const MissingObjects = "missing necessary objects"

// ContentType returns the media type of an HTTP body. The kind is
// "advertisement", "request" or "result".
func ContentType(service, kind string) string { return "application/x-" + service + "-" + kind }

// Version returns the highest known version in the value of GIT_PROTOCOL or of
// the Git-Protocol header, which is a list of parameters joined by colons.
func Version(parameters string) int {
	version := 0
	for p := range strings.SplitSeq(parameters, ":") {
		switch p {
		case "version=1":
			version = max(version, 1)
		case "version=2":
			version = 2
		}
	}
	return version
}

// Capabilities is a list of "name" and "name=value". Version 0 sends it as
// words, and version 2 as one packet each.
type Capabilities []string

// Has reports whether the name is listed, with or without a value.
func (c Capabilities) Has(name string) bool {
	_, ok := c.Get(name)
	return ok
}

// Get returns the first value of the name.
func (c Capabilities) Get(name string) (value string, ok bool) {
	for _, entry := range c {
		if key, value, _ := strings.Cut(entry, "="); key == name {
			return value, true
		}
	}
	return "", false
}

// All returns every value of the name.
func (c Capabilities) All(name string) []string {
	var values []string
	for _, entry := range c {
		if key, value, _ := strings.Cut(entry, "="); key == name {
			values = append(values, value)
		}
	}
	return values
}

// Features returns the words of a value, such as those of "fetch=shallow filter".
func (c Capabilities) Features(name string) Capabilities {
	value, _ := c.Get(name)
	return strings.Fields(value)
}

// EscapeODB returns an ODB's name as one word, for the odb capability and argument.
func EscapeODB(name string) string { return url.PathEscape(name) }

// UnescapeODB undoes [EscapeODB].
func UnescapeODB(word string) (string, error) { return url.PathUnescape(word) }

// RemoteError is the reason that the peer gave for ending the conversation.
type RemoteError struct{ Message string }

func (e *RemoteError) Error() string { return "remote error: " + e.Message }

// CheckERR returns a [RemoteError] if the packet's data is "ERR message".
func CheckERR(data []byte) error {
	if message, ok := bytes.CutPrefix(data, []byte("ERR ")); ok {
		return &RemoteError{string(bytes.TrimSpace(message))}
	}
	return nil
}
