package main

import (
	"context"
	"fmt"
	"net/http"

	"golang.org/x/sync/singleflight"

	"github.com/gitkeel/gitkeel/wire"
)

// healthChecker is a [wire.Repositories] that can tell whether it is able to serve.
type healthChecker interface {
	Health(context.Context) error
}

// healthHandler answers /healthz. Anyone may ask, so requests that arrive
// together share one check, and the cause of a failure goes only to the log.
type healthHandler struct {
	server *wire.Server
	checks singleflight.Group

	failing bool // Whether the last check failed. Only one runs at a time.
}

func (h *healthHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	_, err, _ := h.checks.Do("", func() (any, error) {
		return nil, h.check(context.WithoutCancel(r.Context()))
	})
	if err != nil {
		http.Error(w, wire.ErrUnavailable.Error(), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

// check logs only a change between health and failure.
func (h *healthHandler) check(ctx context.Context) error {
	repos, ok := h.server.Repos.(healthChecker)
	if !ok {
		return nil
	}
	err := repos.Health(ctx)
	if err != nil && !h.failing {
		h.server.Logger.ErrorContext(ctx, "the health check fails", "error", err)
	}
	if err == nil && h.failing {
		h.server.Logger.WarnContext(ctx, "the health check passes again")
	}
	h.failing = err != nil
	return err
}
