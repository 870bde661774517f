package upload

import (
	"fmt"

	"github.com/gitkeel/gitkeel/storage"
)

// filter parses a filter, and holds it to the uploadpackfilter settings.
func (s *Session) filter(spec string) (storage.Filter, error) {
	if !s.allowsFilters() {
		return storage.Filter{}, s.turnedOff("filtering")
	}
	filter, err := storage.ParseFilter(spec)
	if err != nil {
		return filter, err
	}
	maxDepth := s.Repo.Int("uploadpackfilter.tree.maxDepth", -1)
	for _, kind := range filter.Kinds() {
		allowed := s.Repo.Bool("uploadpackfilter.allow", true) || kind == "tree" && maxDepth >= 0
		allowed = s.Repo.Bool("uploadpackfilter."+kind+".allow", allowed)
		// A sparse filter reads any blob that the client names.
		if !allowed || kind == "sparse:oid" && s.ReachableOnly {
			return filter, s.turnedOff(fmt.Sprintf("filter '%s'", kind))
		}
	}
	if depth, ok := filter.TreeDepth(); ok && maxDepth >= 0 && int64(depth) > maxDepth {
		return filter, fmt.Errorf("tree filter allows max depth %d, but got %d", maxDepth, depth)
	}
	return filter, s.Repo.Err()
}
