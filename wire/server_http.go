package wire

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/klauspost/compress/gzip"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/wire/internal/listen"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// maxUnreadBody is how much of a refused request is read and dropped, so that a
// client which sends all before it listens gets to hear the reason.
const maxUnreadBody = 32 << 20

// ServeHTTP serves git's smart HTTP protocol, and the downloads that it links to:
//
//	GET  /REPO/info/refs?service=SERVICE
//	POST /REPO/git-upload-pack
//	POST /REPO/git-receive-pack
//	GET  /REPO/packs/BLOB.pack
//	GET  /REPO/bundles/main.bundle
//
// To serve below a prefix, use [http.StripPrefix]. The server has its own idle
// limit; an [http.Server]'s ReadTimeout and WriteTimeout would cut long transfers.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	req := &Request{Host: r.Host, RemoteAddr: r.RemoteAddr, HTTP: r, Stateless: true,
		Protocol: strings.Join(r.Header.Values("Git-Protocol"), ":")}
	reply := &httpReply{ResponseWriter: w, control: http.NewResponseController(w), body: r.Body}
	link := listen.Link{In: r.Body, Out: reply, Flush: reply.flush, Interrupt: func() { reply.setDeadline(0) }}
	_ = s.serve(r.Context(), req, link, reply.route(req), reply.fail)
}

// httpReply is the writing end of an exchange over HTTP.
type httpReply struct {
	http.ResponseWriter
	control *http.ResponseController
	body    io.Reader
	inBand  bool // The status is 200, and errors are packets.
	written bool
}

// route fills in req from its address and returns the work to do.
func (h *httpReply) route(req *Request) func(context.Context, *exchange) error {
	r := req.HTTP
	rest, last := path.Split("/" + r.URL.Path)
	parent, folder := path.Split(strings.TrimSuffix(rest, "/"))
	service, method, work := last, http.MethodGet, h.converse
	switch {
	case last == protocol.UploadPack || last == protocol.ReceivePack:
		req.Repo, method = rest, http.MethodPost
	case folder == "info" && last == "refs":
		req.Repo, req.AdvertiseOnly, service = parent, true, r.URL.Query().Get("service")
		if service != protocol.UploadPack && service != protocol.ReceivePack {
			work = refuseAll(http.StatusForbidden, "unknown service %.100q: only git's smart protocol is served", service)
		}
	case folder == blobFolder && strings.HasSuffix(last, ".pack"):
		req.Repo = parent
		work = func(ctx context.Context, x *exchange) error { return x.serveBlobPack(ctx, h, last) }
	case folder == bundleFolder && last == bundleFile:
		req.Repo = parent
		work = func(ctx context.Context, x *exchange) error { return x.serveBundle(ctx, h) }
	default:
		req.Repo = r.URL.Path
		return refuseAll(http.StatusNotFound, "not found: this address is for git to clone")
	}
	req.Push = service == protocol.ReceivePack
	if r.Method != method && (r.Method != http.MethodHead || method != http.MethodGet) {
		h.Header().Set("Allow", method)
		return refuseAll(http.StatusMethodNotAllowed, "this address takes %s", method)
	}
	return work
}

func refuseAll(status int, format string, args ...any) func(context.Context, *exchange) error {
	return func(context.Context, *exchange) error { return refuseWith(status, format, args...) }
}

func (h *httpReply) converse(ctx context.Context, x *exchange) error {
	if err := x.admit(ctx, "http"); err != nil {
		return err
	}
	service, kind, body := protocol.UploadPack, "advertisement", io.Reader(x.conn)
	if x.req.Push {
		service = protocol.ReceivePack
	}
	if !x.req.AdvertiseOnly {
		var err error
		if body, err = decodeBody(x.req.HTTP.Header, service, body); err != nil {
			return err
		}
		kind = "result"
	} else if x.version() != 2 {
		x.out.Line("# service=", service)
		x.out.Mark(pktline.Flush)
	}
	h.Header().Set("Content-Type", protocol.ContentType(service, kind))
	h.Header().Set("Cache-Control", "no-cache, max-age=0, must-revalidate")
	h.Header().Set("X-Accel-Buffering", "no") // Or nginx holds back the keepalives.
	h.inBand, h.body = true, x.conn
	return x.converse(ctx, body)
}

func decodeBody(header http.Header, service string, body io.Reader) (io.Reader, error) {
	// A web page cannot make a browser send this type to another site.
	if want := protocol.ContentType(service, "request"); header.Get("Content-Type") != want {
		return nil, refuseWith(http.StatusUnsupportedMediaType, "the Content-Type must be %s", want)
	}
	switch encoding := header.Get("Content-Encoding"); encoding {
	case "", "identity":
		return body, nil
	case "gzip", "x-gzip":
		plain, err := gzip.NewReader(body)
		if err != nil {
			return nil, refuseWith(http.StatusBadRequest, "the body is not gzip: %v", err)
		}
		return plain, nil
	default:
		return nil, refuseWith(http.StatusUnsupportedMediaType, "unknown Content-Encoding %.100q", encoding)
	}
}

// Write first reads the request to its end, which HTTP/1 allows only before the
// reply. From then on net/http also notices if the client hangs up.
func (h *httpReply) Write(p []byte) (int, error) {
	if h.inBand && !h.written {
		_, _ = io.CopyN(io.Discard, h.body, maxUnreadBody)
	}
	h.written = true
	return h.ResponseWriter.Write(p)
}

func (h *httpReply) flush() error {
	h.written = true
	if err := h.control.Flush(); !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return nil
}

func (h *httpReply) setDeadline(after time.Duration) {
	_ = h.control.SetReadDeadline(time.Now().Add(after))
	_ = h.control.SetWriteDeadline(time.Now().Add(after))
}

func (h *httpReply) fail(x *exchange, err error) {
	if h.inBand {
		x.failInBand(err)
		return
	}
	if h.written {
		return // A download, which the client sees to be short.
	}
	r := refusalFor(err)
	header := h.Header()
	header.Set("Content-Type", "text/plain; charset=utf-8") // Git prints a body of this type.
	header.Set("X-Content-Type-Options", "nosniff")
	switch r.status {
	case http.StatusUnauthorized:
		header.Add("WWW-Authenticate", `Basic realm="git", charset="UTF-8"`)
	case http.StatusServiceUnavailable:
		header.Set("Retry-After", "5")
	}
	h.WriteHeader(r.status)
	fmt.Fprintln(x.conn, x.explain(r))
	_ = x.conn.Flush()
}
