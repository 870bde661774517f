package upload

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

// maxListings is how many prefixes are listed one by one. For more, one pass
// over all refs costs less.
const maxListings = 64

func (s *Session) allowsFilters() bool     { return s.Repo.Bool("uploadpack.allowFilter", true) }
func (s *Session) allowsRefInWant() bool   { return s.Repo.Bool("uploadpack.allowRefInWant", true) }
func (s *Session) allowsSidebandAll() bool { return s.Repo.Bool("uploadpack.allowSidebandAll", true) }
func (s *Session) allowsObjectInfo() bool  { return s.Repo.Bool("transfer.advertiseObjectInfo", true) }
func (s *Session) allowsBundleURI() bool   { return s.Repo.Bool("uploadpack.advertiseBundleURIs", true) }

// AdvertiseV2 opens a conversation in version 2.
func (s *Session) AdvertiseV2(ctx context.Context) error {
	odbs, err := s.Repo.ODBWords(ctx)
	if err != nil {
		return err
	}
	fetch := []string{"shallow", "wait-for-done"}
	fetch = appendIf(fetch, s.allowsFilters(), "filter")
	fetch = appendIf(fetch, s.allowsRefInWant(), "ref-in-want")
	fetch = appendIf(fetch, s.allowsSidebandAll(), "sideband-all")
	fetch = appendIf(fetch, len(odbs) > 0 || len(s.Repo.Settings.All(blobURIKey)) > 0, "packfile-uris")

	lsRefs := "ls-refs"
	if unborn, set := s.Repo.Settings.Get("lsrefs.unborn"); !set || unborn == "advertise" {
		lsRefs += "=unborn"
	}
	caps := append(s.Repo.Capabilities(), lsRefs, "fetch="+strings.Join(fetch, " "), "server-option")
	caps = appendIf(caps, s.allowsObjectInfo(), "object-info")
	caps = appendIf(caps, s.allowsBundleURI() && (s.Links.Bundle != nil || len(s.configuredBundles()) > 0), "bundle-uri")
	caps = appendIf(caps, len(odbs) > 0, "odb="+strings.Join(odbs, " "))
	if err := s.Repo.Err(); err != nil {
		return err
	}
	s.Out.Line("version 2")
	for _, line := range caps {
		s.Out.Line(line)
	}
	s.Out.Mark(pktline.Flush)
	return s.Out.Send()
}

// Run answers a version 2 command.
func (s *Session) Run(ctx context.Context, c *request.Command) error {
	var err error
	switch {
	case c.Name == "ls-refs":
		err = s.lsRefs(ctx, &c.LsRefs)
	case c.Name == "fetch":
		err = s.fetchV2(ctx, &c.Fetch)
	case c.Name == "object-info" && s.allowsObjectInfo():
		err = s.objectInfo(ctx, &c.ObjectInfo)
	case c.Name == "bundle-uri" && s.allowsBundleURI():
		err = s.bundleURI(ctx)
	default:
		err = s.turnedOff(c.Name)
	}
	if err != nil {
		return err
	}
	s.Out.Mark(pktline.Flush)
	return s.Out.Send()
}

func (s *Session) turnedOff(feature string) error {
	if err := s.Repo.Err(); err != nil {
		return err
	}
	return fmt.Errorf("%s is turned off for this repository", feature)
}

func (s *Session) lsRefs(ctx context.Context, args *request.LsRefs) error {
	prefixes := disjoint(args.Prefixes)
	if prefixes.match("HEAD") {
		head, ok, err := s.Repo.Lookup(ctx, "HEAD")
		unborn, _ := s.Repo.Settings.Get("lsrefs.unborn")
		switch {
		case ok && !head.ID.IsZero():
			err = s.writeRef(ctx, args, head)
		case ok && args.Unborn && args.Symrefs && unborn != "ignore":
			s.Out.Line("unborn HEAD symref-target:", head.Target)
		}
		if err != nil {
			return err
		}
	}
	listings := slices.DeleteFunc(slices.Clone(prefixes), func(p string) bool { return !strings.HasPrefix(p, "refs/") })
	if len(listings) > maxListings || prefixes.match("refs/") {
		listings = []string{"refs/"}
	}
	for _, listing := range listings {
		for ref, err := range s.Repo.List(ctx, listing) {
			if err == nil && prefixes.match(ref.Name) {
				err = s.writeRef(ctx, args, ref)
			}
			if err != nil {
				return err
			}
		}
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

// prefixSet is sorted, and none of its prefixes starts with another.
type prefixSet []string

func disjoint(prefixes []string) prefixSet {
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
	return found || i > 0 && strings.HasPrefix(name, set[i-1])
}

// objectInfo answers as git does: an unknown object has a space and no size.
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
		size := ""
		if !unknown[id] {
			info, err := s.Repo.Stat(ctx, id)
			if err == nil {
				size = strconv.FormatInt(info.Size, 10)
			} else if !errors.Is(err, object.ErrNotFound) {
				return err
			}
		}
		s.Out.Line(id.String(), " ", size)
	}
	return nil
}
