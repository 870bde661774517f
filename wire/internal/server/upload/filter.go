package upload

import (
	"fmt"

	"github.com/gitkeel/gitkeel/storage"
)

// parseFilter parses a partial clone's filter, and refuses one that the
// uploadpackfilter settings do not allow.
func (s *Session) parseFilter(spec string) (storage.Filter, error) {
	if !s.allowsFilters() {
		return storage.Filter{}, s.errTurnedOff("filtering")
	}
	filter, err := storage.ParseFilter(spec)
	if err != nil {
		return filter, err
	}
	maxDepth := s.Repo.Int("uploadpackfilter.tree.maxDepth", -1)
	for _, kind := range filter.Kinds() {
		allowed := s.Repo.Bool("uploadpackfilter.allow", true)
		if kind == "tree" && maxDepth >= 0 {
			allowed = true // Setting a depth implies it.
		}
		allowed = s.Repo.Bool("uploadpackfilter."+kind+".allow", allowed)
		if kind == "sparse:oid" && s.ReachableOnly {
			allowed = false // This filter reads any blob that the client names.
		}
		if !allowed {
			return filter, s.errTurnedOff(fmt.Sprintf("filter '%s'", kind))
		}
	}
	depth, hasDepth := filter.TreeDepth()
	if hasDepth && maxDepth >= 0 && int64(depth) > maxDepth {
		return filter, fmt.Errorf("tree filter allows max depth %d, but got %d", maxDepth, depth)
	}
	return filter, s.Repo.Err()
}
