package request

import (
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// Push is what precedes the pack of a push:
//
//	*( "shallow" SP ID )
//	OLD SP NEW SP REF NUL CAPABILITIES
//	*( OLD SP NEW SP REF ) FLUSH
//	[ *OPTION FLUSH ]
type Push struct {
	Format       object.Format
	Capabilities protocol.Capabilities
	Shallow      []object.ID
	Updates      []Update
	Options      []string
}

// Update asks to move one ref.
type Update struct {
	Ref      string
	Old, New object.ID // A zero Old creates the ref, and a zero New deletes it.
}

// HasPack reports whether a pack follows, as it does unless the push only deletes.
func (p *Push) HasPack() bool {
	return slices.ContainsFunc(p.Updates, func(u Update) bool { return !u.New.IsZero() })
}

// Push reads a push up to its pack. It returns io.EOF if there is nothing to update.
func (r *Reader) Push() (*Push, error) {
	line, err := r.firstLine()
	if err != nil {
		return nil, err
	}
	p := new(Push)
	if err := r.pushLine(p, line); err != nil {
		return nil, err
	}
	if err := r.eachLine(func(line string) error { return r.pushLine(p, line) }); err != nil {
		return nil, err
	}
	if len(p.Updates) == 0 {
		return nil, io.EOF
	}
	if p.Capabilities.Has("push-options") {
		if err := r.eachLine(func(line string) error { return addOption(&p.Options, line) }); err != nil {
			return nil, err
		}
	}
	return p, nil
}

// pushLine parses a line that names a shallow commit or an update.
func (r *Reader) pushLine(p *Push, line string) error {
	if hex, ok := strings.CutPrefix(line, "shallow "); ok {
		// These lines come before the client names its format, so the id's length decides.
		id, err := object.ParseID(hex)
		if err != nil {
			return unexpected(line)
		}
		r.format = id.Format()
		return r.addID(&p.Shallow, hex, "Haves", r.limits.Haves)
	}
	command, caps, _ := strings.Cut(line, "\x00")
	if len(p.Updates) == 0 { // The first update carries the capabilities.
		p.Capabilities = strings.Fields(caps)
		if err := r.useFormat(p.Capabilities); err != nil {
			return err
		}
		p.Format = r.format
	}
	r.format = p.Format // A shallow line may have changed it.
	words := strings.SplitN(command, " ", 3)
	switch {
	case command == "push-cert":
		return errors.New("signed pushes are not supported")
	case len(words) < 3:
		return unexpected(command)
	case int64(len(p.Updates)) >= r.limits.Commands:
		return overLimit("Commands", r.limits.Commands)
	}
	oldID, oldErr := p.Format.ParseID(words[0])
	newID, newErr := p.Format.ParseID(words[1])
	if oldErr != nil || newErr != nil {
		return unexpected(command)
	}
	p.Updates = append(p.Updates, Update{Ref: words[2], Old: oldID, New: newID})
	return nil
}
