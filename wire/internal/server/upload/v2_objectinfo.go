package upload

import (
	"context"
	"errors"
	"strconv"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

// objectInfo tells the client the sizes of objects. As in git, the line for an
// unknown object has its id, a space and no size. A withheld object looks the same.
func (s *Session) objectInfo(ctx context.Context, args *request.ObjectInfo) error {
	if len(args.IDs) == 0 {
		return nil
	}
	if !args.Size {
		for _, id := range args.IDs {
			s.Out.Line(id.String())
		}
		return nil
	}
	withheld, err := s.withheld(ctx, args.IDs)
	if err != nil {
		return err
	}
	unknown := setOf(withheld)
	s.Out.Line("size")
	for _, id := range args.IDs {
		if unknown[id] {
			s.Out.Line(id.String(), " ")
			continue
		}
		info, err := s.Repo.Stat(ctx, id)
		if errors.Is(err, object.ErrNotFound) {
			s.Out.Line(id.String(), " ")
			continue
		}
		if err != nil {
			return err
		}
		s.Out.Line(id.String(), " ", strconv.FormatInt(info.Size, 10))
	}
	return nil
}
