package upload

import (
	"context"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

// maxListings is how many prefixes are listed one by one. For more, one pass
// over all refs costs less.
const maxListings = 64

// lsRefs lists the visible refs that start with one of the client's prefixes.
func (s *Session) lsRefs(ctx context.Context, args *request.LsRefs) error {
	prefixes := newPrefixSet(args.Prefixes)
	if prefixes.match("HEAD") {
		if err := s.writeHead(ctx, args); err != nil {
			return err
		}
	}
	for _, listing := range prefixes.listings() {
		for ref, err := range s.Repo.List(ctx, listing) {
			if err != nil {
				return err
			}
			if !prefixes.match(ref.Name) {
				continue
			}
			if err := s.writeRef(ctx, args, ref); err != nil {
				return err
			}
		}
	}
	return nil
}

// writeHead lists HEAD. If its branch does not exist yet, it is listed only for a
// client that asks for unborn refs.
func (s *Session) writeHead(ctx context.Context, args *request.LsRefs) error {
	head, visible, err := s.Repo.Lookup(ctx, "HEAD")
	if err != nil || !visible {
		return err
	}
	if !head.ID.IsZero() {
		return s.writeRef(ctx, args, head)
	}
	setting, _ := s.Repo.Settings.Get("lsrefs.unborn")
	if args.Unborn && args.Symrefs && setting != "ignore" {
		s.Out.Line("unborn HEAD symref-target:", head.Target)
	}
	return nil
}

func (s *Session) writeRef(ctx context.Context, args *request.LsRefs, ref refs.Ref) error {
	var attributes string
	if args.Symrefs && ref.Target != "" {
		attributes = " symref-target:" + ref.Target
	}
	if args.Peel {
		peeled, err := s.Repo.Peeled(ctx, ref)
		if err != nil {
			return err
		}
		if !peeled.IsZero() {
			attributes += " peeled:" + peeled.String()
		}
	}
	s.Out.Line(ref.ID.String(), " ", ref.Name, attributes)
	return nil
}

// prefixSet is a sorted list of prefixes, none of which starts with another. So a
// name can match only the last prefix that does not sort after it.
type prefixSet []string

// newPrefixSet returns the set for a client's prefixes. With none, every ref matches.
func newPrefixSet(prefixes []string) prefixSet {
	if len(prefixes) == 0 {
		return prefixSet{""}
	}
	var set prefixSet
	for _, p := range slices.Sorted(slices.Values(prefixes)) {
		if len(set) == 0 || !strings.HasPrefix(p, set[len(set)-1]) {
			set = append(set, p)
		}
	}
	return set
}

func (set prefixSet) match(name string) bool {
	i, found := slices.BinarySearch(set, name)
	return found || (i > 0 && strings.HasPrefix(name, set[i-1]))
}

// listings returns the prefixes to ask the ref store for. They cover every ref below
// "refs/" that the set matches, and may cover more.
func (set prefixSet) listings() []string {
	var listings []string
	for _, p := range set {
		if strings.HasPrefix(p, "refs/") {
			listings = append(listings, p)
		}
	}
	if len(listings) > maxListings || set.match("refs/") {
		return []string{"refs/"}
	}
	return listings
}
