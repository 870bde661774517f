package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"sync"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/gitkeel/gitkeel/wire"
	"github.com/gitkeel/gitkeel/wire/sshserver"
)

// endpoint is one transport on one address. Once the listener is closed, serve
// waits for the running requests and returns. Cancelling its context aborts them.
type endpoint struct {
	scheme   string
	listener net.Listener
	serve    func(context.Context, net.Listener) error
}

type endpoints []endpoint

func (e endpoint) url() string {
	address := e.listener.Addr().(*net.TCPAddr)
	host := address.IP.String()
	if address.IP.IsUnspecified() {
		host = "localhost"
	}
	return e.scheme + "://" + net.JoinHostPort(host, strconv.Itoa(address.Port))
}

// openEndpoints starts listening. The caller must close the endpoints that it
// returns, even together with an error.
func openEndpoints(o *serveFlags, server *wire.Server, access *access, metrics *metrics) (es endpoints, err error) {
	web := &http.Server{
		Handler:           webHandler(server, access, metrics),
		ReadHeaderTimeout: 30 * time.Second,
		IdleTimeout:       2 * time.Minute,
		ErrorLog:          slog.NewLogLogger(server.Logger.Handler(), slog.LevelWarn),
	}
	webScheme := "http"
	if o.tlsCert != "" {
		certificate, err := tls.LoadX509KeyPair(o.tlsCert, o.tlsKey)
		if err != nil {
			return nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
		}
		webScheme, web.TLSConfig = "https", &tls.Config{Certificates: []tls.Certificate{certificate}}
	}
	shell := &sshserver.Server{Git: server, Authenticate: access.keyOwner}
	for _, want := range []struct {
		scheme, address string
		serve           func(context.Context, net.Listener) error
	}{
		{webScheme, o.listen, func(ctx context.Context, l net.Listener) error { return serveWeb(ctx, web, l) }},
		{"git", o.gitListen, server.ServeDaemon},
		{"ssh", o.sshListen, shell.Serve},
	} {
		if want.address == "" {
			continue
		}
		l, err := net.Listen("tcp", want.address)
		if err != nil {
			return es, err
		}
		es = append(es, endpoint{want.scheme, l, want.serve})
		if o.allowPush && !access.hasCredentials && !o.anonymousPush && !l.Addr().(*net.TCPAddr).IP.IsLoopback() {
			return es, fmt.Errorf("anyone who can reach %s could push: add --token-file or --password-file, or else --anonymous-push", want.address)
		}
	}
	if len(es) == 0 {
		return nil, errors.New("there is no address to listen on")
	}
	if o.hostKey != "" {
		key, err := loadHostKey(o.hostKey)
		if err != nil {
			return es, err
		}
		shell.HostKeys = []ssh.Signer{key}
	}
	return es, nil
}

func webHandler(server *wire.Server, access *access, metrics *metrics) http.Handler {
	health := &healthHandler{server: server}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/healthz":
			health.ServeHTTP(w, r)
		case "/metrics":
			if err := access.authorize(r.Context(), &wire.Request{HTTP: r}); err != nil {
				w.Header().Set("WWW-Authenticate", `Basic realm="git"`)
				http.Error(w, err.Error(), http.StatusUnauthorized)
				return
			}
			metrics.handler.ServeHTTP(w, r)
		default:
			server.ServeHTTP(w, r)
		}
	})
}

func serveWeb(ctx context.Context, web *http.Server, l net.Listener) (err error) {
	web.BaseContext = func(net.Listener) context.Context { return ctx }
	if web.TLSConfig != nil {
		err = web.ServeTLS(l, "", "")
	} else {
		err = web.Serve(l)
	}
	if errors.Is(err, net.ErrClosed) {
		err = nil
	}
	// Shutdown waits for the handlers to return, which Close would not. Once ctx
	// has aborted them, they get five more seconds.
	waiting, stopWaiting := context.WithCancel(context.WithoutCancel(ctx))
	defer stopWaiting()
	stopWatching := context.AfterFunc(ctx, func() { time.AfterFunc(5*time.Second, stopWaiting) })
	defer stopWatching()
	_ = web.Shutdown(waiting)
	return err
}

// run serves until ctx ends or an endpoint fails. The requests in progress then
// have the grace period to finish, after which they are aborted.
func (es endpoints) run(ctx context.Context, grace time.Duration) error {
	requests, abort := context.WithCancel(context.WithoutCancel(ctx))
	defer abort()
	ctx, stop := context.WithCancel(ctx)
	defer stop()

	errs := make([]error, len(es))
	var running sync.WaitGroup
	for i, e := range es {
		running.Go(func() {
			errs[i] = e.serve(requests, e.listener)
			stop()
		})
	}
	<-ctx.Done()
	es.close()
	deadline := time.AfterFunc(grace, abort)
	defer deadline.Stop()
	running.Wait()
	return errors.Join(errs...)
}

func (es endpoints) close() {
	for _, e := range es {
		e.listener.Close()
	}
}
