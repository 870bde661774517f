package remote

import (
	"context"
	"strconv"
	"strings"

	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/object"
)

// Sizes returns the size of each of the objects that the remote has.
func (s *Session) Sizes(ctx context.Context, ids []object.ID) (map[object.ID]int64, error) {
	err := s.command(ctx, "object-info", func(w *pktline.Writer) {
		w.Line("size")
		s.writeIDs(w, "oid ", ids)
	})
	if err != nil {
		return nil, err
	}
	sizes := make(map[object.ID]int64, len(ids))
	return sizes, s.readReply(func(line string) error {
		hex, size, _ := strings.Cut(line, " ")
		if size == "" { // The heading, or an object that the remote lacks.
			return nil
		}
		id, err := s.parseID(hex)
		if err != nil {
			return err
		}
		sizes[id], err = strconv.ParseInt(size, 10, 64)
		if err != nil || sizes[id] < 0 {
			return unexpected(line)
		}
		return nil
	})
}

// BundleList returns the bundle.* settings that the remote offers, if any.
func (s *Session) BundleList(ctx context.Context) (*config.Config, error) {
	list := new(config.Config)
	if !s.v2 || !s.caps.Has("bundle-uri") {
		return list, nil
	}
	if err := s.readBundleList(ctx, list); err != nil {
		s.Close() // The fetch that follows starts afresh.
		return list, err
	}
	return list, nil
}

// readBundleList adds the remote's "KEY=VALUE" lines to list, and ignores malformed ones.
func (s *Session) readBundleList(ctx context.Context, list *config.Config) error {
	if err := s.command(ctx, "bundle-uri", func(*pktline.Writer) {}); err != nil {
		return err
	}
	return s.readReply(func(line string) error {
		if entry, err := config.ParseOverride(line); err == nil {
			list.Entries = append(list.Entries, entry)
		}
		return nil
	})
}

func (s *Session) writeIDs(w *pktline.Writer, prefix string, ids []object.ID) {
	for _, id := range ids {
		w.Line(prefix, s.Format.Hex(id))
	}
}
