package upload

import (
	"context"
	"fmt"
	"strings"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

func (s *Session) allowsFilters() bool     { return s.Repo.Bool("uploadpack.allowFilter", true) }
func (s *Session) allowsRefInWant() bool   { return s.Repo.Bool("uploadpack.allowRefInWant", true) }
func (s *Session) allowsSidebandAll() bool { return s.Repo.Bool("uploadpack.allowSidebandAll", true) }
func (s *Session) allowsObjectInfo() bool  { return s.Repo.Bool("transfer.advertiseObjectInfo", true) }
func (s *Session) allowsBundleURI() bool   { return s.Repo.Bool("uploadpack.advertiseBundleURIs", true) }

// AdvertiseV2 opens a conversation in version 2. It lists the commands and their
// features, but no refs.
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
	unborn, set := s.Repo.Settings.Get("lsrefs.unborn")
	if !set || unborn == "advertise" {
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
		s.bundleURI(ctx)
	default:
		err = s.errTurnedOff(c.Name)
	}
	if err != nil {
		return err
	}
	s.Out.Mark(pktline.Flush)
	return s.Out.Send()
}

// errTurnedOff returns the error for a feature that the config does not allow. If a
// setting had a bad value, that may be the cause, so it is reported instead.
func (s *Session) errTurnedOff(feature string) error {
	if err := s.Repo.Err(); err != nil {
		return err
	}
	return fmt.Errorf("%s is turned off for this repository", feature)
}
