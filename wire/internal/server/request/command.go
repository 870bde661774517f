package request

import (
	"errors"
	"fmt"
	"strings"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// Command is a version 2 request: "command=NAME" among the capabilities, a
// delimiter, the arguments and a flush. Name says which of the last three fields
// holds the arguments.
type Command struct {
	Name         string
	Capabilities protocol.Capabilities
	LsRefs       LsRefs
	Fetch        Fetch
	ObjectInfo   ObjectInfo
}

// LsRefs holds the arguments of ls-refs.
type LsRefs struct {
	Symrefs, Peel, Unborn bool
	Prefixes              []string
}

// ObjectInfo holds the arguments of object-info.
type ObjectInfo struct {
	Size bool
	IDs  []object.ID
}

// Command reads a whole request to a repository of the given format. It
// returns io.EOF if the client has no more.
func (r *Reader) Command(format object.Format) (*Command, error) {
	c := new(Command)
	marker, err := r.readCapabilities(c)
	if err != nil {
		return nil, err
	}
	if err := r.useFormat(c.Capabilities); err != nil {
		return nil, err
	}
	if r.format != format {
		return nil, fmt.Errorf("mismatched object format: server %s; client %s", format, r.format)
	}
	parseArgument, err := r.argumentParser(c)
	if err != nil {
		return nil, err
	}
	switch marker {
	case pktline.Flush: // The command has no arguments.
	case pktline.Delim:
		if err := r.eachLine(parseArgument); err != nil {
			return nil, err
		}
	default:
		return nil, unexpectedMarker(marker)
	}
	return c, c.Fetch.check()
}

// readCapabilities reads the first part of a command, and returns the marker that ends it.
func (r *Reader) readCapabilities(c *Command) (pktline.Kind, error) {
	line, err := r.firstLine()
	if err != nil {
		return 0, err
	}
	kind := pktline.Data
	for kind == pktline.Data {
		if err := c.addCapability(line); err != nil {
			return 0, err
		}
		kind, line, err = r.readPacket()
		if err != nil {
			return 0, err
		}
	}
	return kind, nil
}

func (c *Command) addCapability(line string) error {
	key, value, _ := strings.Cut(line, "=")
	switch key {
	case "command":
		if c.Name != "" {
			return fmt.Errorf("command %s follows command %s", quote(value), quote(c.Name))
		}
		c.Name = value
		return nil
	case "agent", "object-format", "server-option", "session-id":
		return addOption((*[]string)(&c.Capabilities), line)
	}
	return fmt.Errorf("unknown capability %s", quote(line))
}

// argumentParser returns the function that adds one argument to c.
func (r *Reader) argumentParser(c *Command) (func(line string) error, error) {
	switch c.Name {
	case "ls-refs":
		return func(line string) error { return r.lsRefsArgument(&c.LsRefs, line) }, nil
	case "fetch":
		return func(line string) error { return r.fetchArgument(&c.Fetch, line) }, nil
	case "object-info":
		return func(line string) error { return r.objectInfoArgument(&c.ObjectInfo, line) }, nil
	case "bundle-uri":
		return unexpected, nil // It takes no arguments.
	case "":
		return nil, errors.New("no command requested")
	}
	return nil, fmt.Errorf("unknown command %s", quote(c.Name))
}

func (r *Reader) lsRefsArgument(l *LsRefs, line string) error {
	if prefix, ok := strings.CutPrefix(line, "ref-prefix "); ok {
		if int64(len(l.Prefixes)) >= r.limits.Prefixes {
			return overLimit("Prefixes", r.limits.Prefixes)
		}
		l.Prefixes = append(l.Prefixes, prefix)
		return nil
	}
	switch line {
	case "symrefs":
		l.Symrefs = true
	case "peel":
		l.Peel = true
	case "unborn":
		l.Unborn = true
	default:
		return unexpected(line)
	}
	return nil
}

func (r *Reader) objectInfoArgument(o *ObjectInfo, line string) error {
	if hex, ok := strings.CutPrefix(line, "oid "); ok {
		return r.addID(&o.IDs, hex, "Wants", r.limits.Wants)
	}
	if line != "size" {
		return unexpected(line)
	}
	o.Size = true
	return nil
}
