package server

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"
)

// maxUnreadBody is how much of a refused request is read and dropped. Some clients
// send their whole request before they listen, and would never hear the reason.
const maxUnreadBody = 32 << 20

// httpReply is the writing end of an exchange over HTTP.
type httpReply struct {
	http.ResponseWriter
	control *http.ResponseController

	// inBand is set once the reply is git's protocol. From then on the status is
	// 200, and an error is sent as a packet.
	inBand      bool
	requestBody io.Reader // Set with inBand.
	written     bool      // The header has gone out, so the status cannot change.
}

// beginPackets makes the reply one in git's protocol.
func (h *httpReply) beginPackets(contentType string, requestBody io.Reader) {
	h.Header().Set("Content-Type", contentType)
	h.Header().Set("Cache-Control", "no-cache, max-age=0, must-revalidate")
	h.Header().Set("X-Accel-Buffering", "no") // Otherwise nginx holds back the keepalives.
	h.inBand = true
	h.requestBody = requestBody
}

// Write sends a part of the reply. Before the first packet it reads the request to
// its end, because HTTP/1 does not allow that later. Once the request has been read,
// net/http also notices if the client hangs up.
func (h *httpReply) Write(p []byte) (int, error) {
	if h.inBand && !h.written {
		_, _ = io.CopyN(io.Discard, h.requestBody, maxUnreadBody)
	}
	h.written = true
	return h.ResponseWriter.Write(p)
}

func (h *httpReply) flush() error {
	h.written = true
	err := h.control.Flush()
	if errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

// interrupt makes blocked reads and writes return.
func (h *httpReply) interrupt() {
	_ = h.control.SetReadDeadline(time.Now())
	_ = h.control.SetWriteDeadline(time.Now())
}

// fail tells the client of an error, in whichever way the reply still allows.
func (h *httpReply) fail(x *exchange, err error) {
	if h.inBand {
		x.failInBand(err)
		return
	}
	if h.written {
		return // A download has begun. The client will notice that it is cut short.
	}
	refused := refusalFor(err)
	header := h.Header()
	header.Set("Content-Type", "text/plain; charset=utf-8") // Git prints a body of this type.
	header.Set("X-Content-Type-Options", "nosniff")
	switch refused.status {
	case http.StatusUnauthorized:
		header.Add("WWW-Authenticate", `Basic realm="git", charset="UTF-8"`)
	case http.StatusServiceUnavailable:
		header.Set("Retry-After", "5")
	}
	h.WriteHeader(refused.status)
	fmt.Fprintln(x.conn, x.explain(refused))
	_ = x.conn.Flush()
}
