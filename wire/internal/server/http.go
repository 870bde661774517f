package server

import (
	"context"
	"io"
	"net/http"
	"path"
	"strings"

	"github.com/klauspost/compress/gzip"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/server/listen"
)

// ServeHTTP serves git's smart HTTP protocol, and the downloads that it links to.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	req := &Request{
		Host:       r.Host,
		RemoteAddr: r.RemoteAddr,
		HTTP:       r,
		Stateless:  true,
		Protocol:   strings.Join(r.Header.Values("Git-Protocol"), ":"),
	}
	reply := &httpReply{ResponseWriter: w, control: http.NewResponseController(w)}
	work := route(req, reply)
	link := listen.Link{In: r.Body, Out: reply, Flush: reply.flush, Interrupt: reply.interrupt}
	_ = h.serve(r.Context(), req, link, work, reply.fail)
}

// route fills in req from its address, and returns the work to do. A repository's
// name may have any number of slashes, so the address is read from its end.
func route(req *Request, reply *httpReply) job {
	r := req.HTTP
	// For "/app.git/info/refs", these are "/app.git/info/" and "refs", and then
	// "/app.git/" and "info".
	beforeFile, file := path.Split("/" + r.URL.Path)
	beforeFolder, folder := path.Split(strings.TrimSuffix(beforeFile, "/"))

	method := http.MethodGet
	var work job = func(ctx context.Context, x *exchange) error { return x.converseOverHTTP(ctx, reply) }
	switch {
	case protocol.IsService(file):
		req.Repo = beforeFile
		req.Push = file == protocol.ReceivePack
		method = http.MethodPost
	case folder == "info" && file == "refs":
		service := r.URL.Query().Get("service")
		req.Repo = beforeFolder
		req.Push = service == protocol.ReceivePack
		req.AdvertiseOnly = true
		if !protocol.IsService(service) {
			work = refusingJob(http.StatusForbidden, "unknown service %.100q: only git's smart protocol is served", service)
		}
	case folder == blobFolder && strings.HasSuffix(file, ".pack"):
		req.Repo = beforeFolder
		work = func(ctx context.Context, x *exchange) error { return x.serveBlobPack(ctx, reply, file) }
	case folder == bundleFolder && file == bundleFile:
		req.Repo = beforeFolder
		work = func(ctx context.Context, x *exchange) error { return x.serveBundle(ctx, reply) }
	default:
		req.Repo = r.URL.Path
		return refusingJob(http.StatusNotFound, "not found: this address is for git to clone")
	}

	headForGet := r.Method == http.MethodHead && method == http.MethodGet
	if r.Method != method && !headForGet {
		reply.Header().Set("Allow", method)
		return refusingJob(http.StatusMethodNotAllowed, "this address takes %s", method)
	}
	return work
}

// refusingJob returns work that only refuses. Going through serve gets the refusal
// logged and recorded like any other.
func refusingJob(status int, format string, args ...any) job {
	return func(context.Context, *exchange) error { return refuseWith(status, format, args...) }
}

// converseOverHTTP serves one half of a conversation: the advertisement, or a command.
func (x *exchange) converseOverHTTP(ctx context.Context, reply *httpReply) error {
	if err := x.admit(ctx, httpSection); err != nil {
		return err
	}
	service := protocol.UploadPack
	if x.req.Push {
		service = protocol.ReceivePack
	}

	if x.req.AdvertiseOnly {
		if x.version() != 2 {
			x.out.Line("# service=", service)
			x.out.Mark(pktline.Flush)
		}
		reply.beginPackets(protocol.ContentType(service, "advertisement"), x.conn)
		return x.converse(ctx, x.conn)
	}

	body, err := decodeBody(x.req.HTTP.Header, service, x.conn)
	if err != nil {
		return err
	}
	reply.beginPackets(protocol.ContentType(service, "result"), x.conn)
	return x.converse(ctx, body)
}

// decodeBody checks the type of a request's body, and undoes its compression.
func decodeBody(header http.Header, service string, body io.Reader) (io.Reader, error) {
	// This check stops forged requests, because a web page cannot make a browser
	// send this type to another site.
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
