package helper

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gitkeel/gitkeel/internal/odbio"
	"github.com/gitkeel/gitkeel/object"
)

// "have" lists everything, so its reply is kept. Others add objects far more
// often than they delete them, so a miss goes stale sooner than a hit. A reply is
// also kept for costFactor times as long as it took, so that at most a tenth of the
// time is spent on asking.
const (
	missLifetime = time.Second
	hitLifetime  = 30 * time.Second
	costFactor   = 10
)

var errNoHave = fmt.Errorf("the helper lacks %s: %w", verbHave, errors.ErrUnsupported)

// Stat implements external.Backend. It answers from the last reply to "have"
// and from the puts since. It asks again after a second if an object is
// missing and after half a minute if none is; less often if the helper is slow.
func (h *Helper) Stat(ctx context.Context, ids []object.ID) (found []object.Info, err error) {
	if len(ids) == 0 {
		return nil, ctx.Err()
	}
	err = h.withListing(ctx, func(l listing) bool {
		found = found[:0]
		for _, id := range ids {
			if e, ok := l[id]; ok {
				found = append(found, e.info(id))
			}
		}
		return len(found) == len(ids)
	})
	if err != nil && len(ids) == 1 {
		return nil, fmt.Errorf("stat %s: %w", ids[0], err)
	}
	if err != nil {
		return nil, fmt.Errorf("stat %s and %d more: %w", ids[0], len(ids)-1, err)
	}
	return found, nil
}

// List implements external.Backend. It always asks the helper.
func (h *Helper) List(ctx context.Context) iter.Seq2[object.Info, error] {
	return odbio.Seq(ctx, func(emit func(object.Info) error) error {
		h.index.expire()
		var all listing
		if err := h.withListing(ctx, func(l listing) bool { all = maps.Clone(l); return true }); err != nil {
			return fmt.Errorf("list: %w", err)
		}
		for id, e := range all {
			if id.Format() != h.cfg.Format {
				continue
			}
			if err := emit(e.info(id)); err != nil {
				return err
			}
		}
		return nil
	})
}

// withListing passes a fresh enough listing to look, which reports whether it found
// all that it wanted.
func (h *Helper) withListing(ctx context.Context, look func(listing) bool) error {
	caps, err := h.capabilities(ctx, false)
	if err != nil {
		return err
	}
	advertised := slices.Contains(caps, verbHave)
	if !advertised && !h.cfg.Script || h.hasAborted(verbHave) {
		return errNoHave
	}
	now := time.Now()
	for {
		if answered, err := h.index.answer(now, look); answered {
			return err
		}
		if err := h.acquire(ctx, h.index.loading); err != nil {
			return err
		}
		answered, err := h.index.answer(now, look)
		if !answered {
			err = h.reload(ctx, advertised)
		}
		<-h.index.loading
		if answered || err != nil {
			return err
		}
	}
}

// reload runs "have". A script may know that verb without advertising it. But many
// exit with success whatever they are asked, so such a script's reply counts only
// once it has listed some object.
func (h *Helper) reload(ctx context.Context, advertised bool) error {
	asked, proven := h.index.begin()
	trusted := advertised || proven
	var l listing
	err := h.call(ctx, request{verb: verbHave, quiet: !trusted, receive: func(r io.Reader, _ *object.Info) (err error) {
		l, err = parseListing(r, h.cfg.MaxObjects)
		return err
	}})
	switch {
	case errors.Is(err, statusAbort):
		return fmt.Errorf("%w: %v", errNoHave, err)
	case err != nil && (trusted || ctx.Err() != nil || h.life.Err() != nil || errors.Is(err, os.ErrDeadlineExceeded)):
		return fmt.Errorf("%s: %w", verbHave, err)
	case err != nil || !trusted && len(l) == 0:
		l = nil
	}
	h.index.finish(asked, l)
	return nil
}

type listing map[object.ID]entry

type entry struct {
	size int64
	kind object.Type
}

func (e entry) info(id object.ID) object.Info { return object.Info{ID: id, Type: e.kind, Size: e.size} }

// parseListing reads lines of "ID SIZE TYPE".
func parseListing(r io.Reader, limit int) (listing, error) {
	l := listing{}
	lines := bufio.NewScanner(r)
	lines.Buffer(nil, 4*maxLine)
	for n := 1; lines.Scan(); n++ {
		if n > limit {
			return nil, fmt.Errorf("the helper lists more than the limit of %d objects", limit)
		}
		fields := strings.Fields(lines.Text())
		if len(fields) == 0 {
			continue
		}
		id, err := object.ParseID(fields[0])
		if err != nil || id.IsZero() || len(fields) != 3 {
			return nil, odbio.Corruptf("line %d is %.100q, not an id, a size and a type", n, lines.Text())
		}
		info, err := parseInfo(id, fields[1], fields[2])
		if err != nil {
			return nil, odbio.Corruptf("line %d: %v", n, err)
		}
		l[id] = entry{info.Size, info.Type}
	}
	return l, lines.Err()
}

// An index is what a helper is known to have.
type index struct {
	loading chan struct{} // Held while "have" runs.

	mu              sync.Mutex
	objects         listing // Nil if a script turned out to lack "have".
	recent          listing // Puts since "have" was last sent, which its reply may lack.
	asked, answered time.Time
	expired         time.Time // A reply to a "have" sent before this time is stale.
}

// answer passes the kept listing to look. It reports whether that listing is fresh
// enough for a caller that arrived at now. If it is not, "have" must be run again.
func (x *index) answer(now time.Time, look func(listing) bool) (bool, error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.asked.IsZero() || x.asked.Before(x.expired) && x.asked.Before(now) {
		return false, nil
	}
	life, err := missLifetime, error(nil)
	if x.objects == nil {
		life, err = hitLifetime, errNoHave
	} else if look(x.objects) {
		life = hitLifetime
	}
	return now.Sub(x.answered) < max(life, costFactor*x.answered.Sub(x.asked)), err
}

// begin returns the time, and whether "have" has worked before.
func (x *index) begin() (time.Time, bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.recent = listing{}
	return time.Now(), x.objects != nil
}

func (x *index) finish(asked time.Time, l listing) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if l != nil {
		maps.Copy(l, x.recent)
	} else if len(x.recent) > 0 {
		x.expired = time.Now()
	}
	x.objects, x.recent, x.asked, x.answered = l, nil, asked, time.Now()
}

// add records a put. If a script seemed to lack "have", it may only have had nothing
// to list, so it will be asked again.
func (x *index) add(info object.Info) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, l := range []listing{x.objects, x.recent} {
		if l != nil {
			l[info.ID] = entry{info.Size, info.Type}
		}
	}
	if x.objects == nil && x.recent == nil {
		x.asked = time.Time{}
	}
}

func (x *index) expire() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.expired = time.Now()
}
