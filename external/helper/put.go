package helper

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/gitkeel/gitkeel/internal/odbio"
	"github.com/gitkeel/gitkeel/object"
)

// Put implements external.Backend, for blobs. A script is tried even if it does
// not advertise puts, but must then show that it has kept the blob.
func (h *Helper) Put(ctx context.Context, info object.Info, r io.Reader) error {
	if err := h.put(ctx, info, r); err != nil {
		return fmt.Errorf("put %s: %w", info.ID, err)
	}
	h.index.add(info)
	return nil
}

func (h *Helper) put(ctx context.Context, info object.Info, r io.Reader) error {
	if info.Type != object.TypeBlob {
		return fmt.Errorf("a helper takes only blobs: %w", errors.ErrUnsupported)
	}
	caps, err := h.capabilities(ctx, false)
	if err != nil {
		return err
	}
	advertised := slices.Contains(caps, verbPut)
	if !advertised && !h.cfg.Script {
		return fmt.Errorf("the helper lacks %s: %w", verbPut, errors.ErrUnsupported)
	}
	body := &spool{dir: h.cfg.GitDir}
	defer body.Close()
	if err := body.fill(odbio.Exact(ctx, info, r), info.Size); err != nil {
		return err
	}
	if err := h.call(ctx, request{verb: verbPut, info: info, body: body}); err != nil {
		return err
	}
	if advertised || h.provesKept(ctx, caps, info) {
		return nil
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return fmt.Errorf("the helper does not advertise %s, and shows no sign of having kept the blob: %w", verbPut, errors.ErrUnsupported)
}

// provesKept reports whether the helper lists a blob or sends it back. Finding it
// in the repository after "get_direct" would prove nothing: it may come from there.
func (h *Helper) provesKept(ctx context.Context, caps []string, info object.Info) bool {
	h.index.expire()
	if found, _ := h.Stat(ctx, []object.ID{info.ID}); slices.Contains(found, info) {
		return true
	}
	return slices.ContainsFunc([]string{verbGetRaw, verbGetGit}, func(verb string) bool {
		if !slices.Contains(caps, verb) {
			return false
		}
		r, err := h.download(ctx, verb, info.ID)
		if err != nil {
			return false
		}
		defer r.Close()
		_, err = io.Copy(io.Discard, object.Verify(info, r))
		return err == nil
	})
}
