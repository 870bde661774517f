package server

import (
	"errors"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// maxExplanation bounds the bytes of an error's text that a client is sent.
const maxExplanation = 2000

// refusal is an error together with what the client is told of it. The log gets
// the whole error, which may say more than a client should know.
type refusal struct {
	error
	status int    // For a client on HTTP.
	text   string // For a client on any transport.
}

func (r *refusal) Unwrap() error { return r.error }

// refuseWith returns a refusal whose whole text the client may see.
func refuseWith(status int, format string, args ...any) *refusal {
	err := fmt.Errorf(format, args...)
	return &refusal{err, status, err.Error()}
}

// refusalFor decides what a client learns of an error from the application.
func refusalFor(err error) *refusal {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r
	}
	switch {
	case errors.Is(err, protocol.ErrUnauthorized):
		return &refusal{err, http.StatusUnauthorized, err.Error()}
	case errors.Is(err, protocol.ErrForbidden):
		return &refusal{err, http.StatusForbidden, err.Error()}
	case errors.Is(err, protocol.ErrUnavailable):
		return &refusal{err, http.StatusServiceUnavailable, protocol.ErrUnavailable.Error()}
	case errors.Is(err, storage.ErrNotRepository):
		return &refusal{err, http.StatusNotFound, protocol.NoRepository}
	}
	return &refusal{err, http.StatusInternalServerError, "internal error; see the server's log"}
}

// reportedError is an error that the client has already been told of.
type reportedError struct{ error }

func (r *reportedError) Unwrap() error { return r.error }

// failInBand tells the client of an error in a packet of git's protocol.
func (x *exchange) failInBand(err error) {
	if _, told := errors.AsType[*reportedError](err); !told {
		x.out.Fail(x.explain(err))
	}
}

// explain returns an error as one line of bounded length for the client.
func (x *exchange) explain(err error) string {
	controlToSpace := func(c rune) rune { return max(c, ' ') }
	text := strings.Map(controlToSpace, x.publicText(err))
	return text[:min(len(text), maxExplanation)]
}

// publicText returns as much of an error's text as a client may see. That does
// not include where the repository is on the server's disk.
func (x *exchange) publicText(err error) string {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r.text
	}
	if errors.Is(err, protocol.ErrUnavailable) {
		return protocol.ErrUnavailable.Error()
	}
	if x.repo != nil && len(x.repo.Dir()) > 1 {
		return strings.ReplaceAll(err.Error(), x.repo.Dir()+string(filepath.Separator), "")
	}
	return err.Error()
}
