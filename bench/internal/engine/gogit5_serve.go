package engine

import (
	"context"
	"net/http"
	"path/filepath"
	"strings"

	"github.com/go-git/go-git/v5/plumbing"
	"github.com/go-git/go-git/v5/plumbing/format/pktline"
	"github.com/go-git/go-git/v5/plumbing/protocol/packp"
	"github.com/go-git/go-git/v5/plumbing/protocol/packp/capability"
	"github.com/go-git/go-git/v5/plumbing/transport"
	"github.com/go-git/go-git/v5/plumbing/transport/server"
)

// Serve puts HTTP around the sessions of go-git v5, which has no handler. Each
// request opens the repository, since its storage cannot be shared.
func (g goGit5) Serve(_ context.Context, root string, _ ServeOptions) (http.Handler, func() error, error) {
	mux := http.NewServeMux()
	for pattern, serve := range map[string]func(exchange5) error{
		"GET /{repo}/info/refs":         exchange5.advertise,
		"POST /{repo}/git-upload-pack":  exchange5.upload,
		"POST /{repo}/git-receive-pack": exchange5.receive,
	} {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			s := g.open(filepath.Join(root, filepath.Base(r.PathValue("repo"))))
			defer s.Close()
			at := &transport.Endpoint{Protocol: "file", Path: "/repo"}
			if err := serve(exchange5{w, r, server.NewServer(server.MapLoader{at.String(): s}), at}); err != nil {
				http.Error(w, err.Error(), http.StatusInternalServerError)
			}
		})
	}
	return mux, nothingToClose, nil
}

type exchange5 struct {
	w        http.ResponseWriter
	r        *http.Request
	sessions transport.Transport
	at       *transport.Endpoint
}

func (x exchange5) advertise() (err error) {
	var session transport.Session
	push := x.r.FormValue("service") == transport.ReceivePackServiceName
	if push {
		session, err = x.sessions.NewReceivePackSession(x.at, nil)
	} else {
		session, err = x.sessions.NewUploadPackSession(x.at, nil)
	}
	if err != nil {
		return err
	}
	refs, err := session.AdvertisedReferencesContext(x.r.Context())
	if err != nil {
		return err
	}
	if push { // It cannot complete a thin pack, and does not say so.
		if err := refs.Capabilities.Add(capability.Capability("no-thin")); err != nil {
			return err
		}
	}
	return refs.Encode(x.w)
}

func (x exchange5) upload() error {
	req := packp.NewUploadPackRequest()
	if err := req.Decode(x.r.Body); err != nil {
		return err
	}
	for lines := pktline.NewScanner(x.r.Body); lines.Scan(); { // Decode stops before the haves.
		if id, ok := strings.CutPrefix(strings.TrimSpace(string(lines.Bytes())), "have "); ok {
			req.Haves = append(req.Haves, plumbing.NewHash(id))
		}
	}
	session, err := x.sessions.NewUploadPackSession(x.at, nil)
	if err != nil {
		return err
	}
	reply, err := session.UploadPack(x.r.Context(), req)
	if err != nil {
		return err
	}
	return reply.Encode(x.w)
}

func (x exchange5) receive() error {
	req := packp.NewReferenceUpdateRequest()
	if err := req.Decode(x.r.Body); err != nil {
		return err
	}
	session, err := x.sessions.NewReceivePackSession(x.at, nil)
	if err != nil {
		return err
	}
	status, err := session.ReceivePack(x.r.Context(), req)
	if err != nil {
		return err
	}
	return status.Encode(x.w)
}
