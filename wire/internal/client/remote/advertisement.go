package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// readAdvertisement reads what the remote says first:
//
//	# service=NAME, flush        over HTTP, and even there not always
//	version 2, CAPABILITY...     or
//	version 1                    optional
//	ID NAME\0CAPABILITY...       the first ref, or a zero id and "capabilities^{}"
//	ID NAME, ID NAME^{}...       the second form gives what a tag peels to
//	shallow ID...
//	flush                        alone, for an empty repository on an old server
func (s *Session) readAdvertisement() error {
	s.v2 = false
	s.caps, s.refs, s.shallow, s.alternateTips = nil, nil, nil, nil
	s.Format = object.SHA1

	_, err := s.in.Rest().Peek(1)
	if err == io.EOF {
		return fmt.Errorf("the remote hung up without a reply: %w", io.ErrUnexpectedEOF)
	}
	if err != nil {
		return err
	}
	next := readLines(s.in.Next)
	kind, line, err := skipPreamble(next)
	switch {
	case errors.Is(err, pktline.ErrMalformed):
		return fmt.Errorf("the remote does not speak git's protocol: %w", err)
	case err != nil:
		return classifyRefusal(err)
	case kind != pktline.Data:
		return nil
	case line == "version 2":
		return s.readAdvertisementV2(next)
	}
	return s.readAdvertisementV0(line, next)
}

// skipPreamble returns the first packet after the "# service" section and the
// "version 1" line. Either of those may be absent.
func skipPreamble(next lineReader) (pktline.Kind, string, error) {
	kind, line, err := next()
	if err == nil && strings.HasPrefix(line, "# service=") {
		if _, err := next.each(func(string) error { return nil }); err != nil {
			return 0, "", err
		}
		kind, line, err = next()
	}
	if err == nil && line == "version 1" {
		return next()
	}
	return kind, line, err
}

func (s *Session) readAdvertisementV2(next lineReader) error {
	s.v2 = true
	_, err := next.each(func(capability string) error {
		s.caps = append(s.caps, capability)
		return nil
	})
	if err != nil {
		return err
	}
	return s.readFormat()
}

func (s *Session) readAdvertisementV0(firstLine string, next lineReader) error {
	firstRef, caps, _ := strings.Cut(firstLine, "\x00")
	// Only an ASCII space separates. Other kinds of space may be in a ref's name.
	s.caps = strings.FieldsFunc(caps, func(r rune) bool { return r == ' ' })
	if err := s.readFormat(); err != nil {
		return err
	}
	if !strings.HasSuffix(firstRef, " capabilities^{}") {
		if err := s.readAdvertised(firstRef); err != nil {
			return err
		}
	}
	if _, err := next.each(s.readAdvertised); err != nil {
		return err
	}

	// A repository that a push is to create can have any format. Its server offers
	// several, and we take ours.
	ours := s.opts.Format
	if len(s.refs) == 0 && s.Format != ours && slices.Contains(s.caps.All("object-format"), ours.String()) {
		s.Format = ours
		s.alternateTips = nil
	}
	return s.readSymrefs()
}

// classifyRefusal makes an ERR packet with well-known words match the same error
// that a status gives over HTTP, such as ErrUnauthorized for 401.
func classifyRefusal(err error) error {
	said, ok := errors.AsType[*protocol.RemoteError](err)
	if !ok {
		return err
	}
	for _, kind := range []refusal{
		{err, protocol.ErrUnauthorized.Error(), protocol.ErrUnauthorized},
		{err, protocol.ErrForbidden.Error(), protocol.ErrForbidden},
		{err, protocol.NoRepository, storage.ErrNotRepository},
	} {
		if strings.Contains(said.Message, kind.words) {
			return &kind
		}
	}
	return err
}

// refusal is a remote's error that also matches kind, because it has the words.
type refusal struct {
	error
	words string
	kind  error
}

func (r *refusal) Unwrap() []error { return []error{r.error, r.kind} }

func (s *Session) readFormat() (err error) {
	if name, ok := s.caps.Get("object-format"); ok {
		s.Format, err = object.ParseFormat(name)
	}
	return err
}

// readAdvertised reads one line of an advertisement before version 2.
func (s *Session) readAdvertised(line string) error {
	hex, name, _ := strings.Cut(line, " ")
	if hex == "shallow" {
		return s.appendID(&s.shallow, name)
	}
	if name == ".have" {
		return s.appendID(&s.alternateTips, hex)
	}
	id, err := s.parseID(hex)
	if err != nil {
		return err
	}
	if tag, ok := strings.CutSuffix(name, "^{}"); ok {
		if len(s.refs) == 0 || s.refs[len(s.refs)-1].Name != tag {
			return unexpected(line)
		}
		s.refs[len(s.refs)-1].Peeled = id
		return nil
	}
	s.refs = append(s.refs, refs.Ref{Name: name, ID: id})
	return checkName(name)
}

// readSymrefs gives refs their Target from the "symref=NAME:TARGET" capabilities.
func (s *Session) readSymrefs() error {
	for _, pair := range s.caps.All("symref") {
		name, target, _ := strings.Cut(pair, ":")
		if err := checkName(target); err != nil {
			return err
		}
		if i := slices.IndexFunc(s.refs, func(r refs.Ref) bool { return r.Name == name }); i >= 0 {
			s.refs[i].Target = target
		}
	}
	return nil
}

func (s *Session) appendID(ids *[]object.ID, hex string) error {
	id, err := s.parseID(hex)
	*ids = append(*ids, id)
	return err
}

func checkName(name string) error {
	if name != "HEAD" && (!strings.HasPrefix(name, "refs/") || refs.CheckName(name) != nil) {
		return fmt.Errorf("the remote sent the %w %.200q", refs.ErrInvalidName, name)
	}
	return nil
}

// Refs returns the remote's refs that start with one of the prefixes, in the
// remote's order. Without prefixes it returns them all. Every name is HEAD or a
// valid one below "refs/". Only an annotated tag has Peeled, and an unborn HEAD has
// no ID.
func (s *Session) Refs(ctx context.Context, prefixes []string) ([]refs.Ref, error) {
	list := slices.Clone(s.refs)
	if s.v2 {
		listed, err := s.lsRefs(ctx, prefixes)
		if err != nil {
			return nil, err
		}
		list = listed
	}
	if len(prefixes) == 0 {
		return list, nil
	}
	// Even in version 2 a remote may send more than was asked for.
	return slices.DeleteFunc(list, func(r refs.Ref) bool {
		return !slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(r.Name, p) })
	}), nil
}

func (s *Session) lsRefs(ctx context.Context, prefixes []string) ([]refs.Ref, error) {
	err := s.command(ctx, "ls-refs", func(w *pktline.Writer) {
		w.Line("peel")
		w.Line("symrefs")
		if s.caps.Features("ls-refs").Has("unborn") {
			w.Line("unborn")
		}
		for _, prefix := range prefixes {
			w.Line("ref-prefix ", prefix)
		}
	})
	if err != nil {
		return nil, err
	}
	var list []refs.Ref
	err = s.readReply(func(line string) error {
		ref, err := s.parseListed(line)
		list = append(list, ref)
		return err
	})
	return list, err
}

// parseListed reads "ID|unborn NAME [symref-target:NAME] [peeled:ID]".
func (s *Session) parseListed(line string) (ref refs.Ref, err error) {
	hex, rest, _ := strings.Cut(line, " ")
	if hex != "unborn" {
		ref.ID, err = s.parseID(hex)
		if err != nil {
			return ref, err
		}
	}
	ref.Name, rest, _ = strings.Cut(rest, " ")
	for attribute := range strings.SplitSeq(rest, " ") {
		key, value, _ := strings.Cut(attribute, ":")
		switch key {
		case "symref-target":
			ref.Target = value
			err = checkName(value)
		case "peeled":
			ref.Peeled, err = s.parseID(value)
		}
		if err != nil {
			return ref, err
		}
	}
	return ref, checkName(ref.Name)
}
