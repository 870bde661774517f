package request

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// Fetch is a request for a pack, in any version of the protocol.
type Fetch struct {
	Wants    []object.ID // The objects that the client asks for.
	WantRefs []string    // Further wants, given by the names of refs.
	Haves    []object.ID // Commits that the client has. In version 0, see Reader.Haves.
	Shallow  []object.ID // Commits that the client has without their parents.
	Done     bool        // The client has no more haves, and wants the pack.

	// These ask for less than the whole history.
	Depth    int
	Relative bool // Depth counts from the client's shallow commits.
	Since    time.Time
	Not      []string // Refs whose history is left out.
	Filter   string

	// Each of these is the capability or argument of that name.
	Thin, OfsDelta, IncludeTag, NoProgress, SidebandAll, WaitForDone bool

	URIProtocols []string // The schemes of the packfile URIs that the client takes.
	ODBs         []string // The ODBs from which the client can read blobs itself.
}

// Deepens reports whether the client asks for a new shallow boundary.
func (f *Fetch) Deepens() bool { return f.Depth > 0 || !f.Since.IsZero() || len(f.Not) > 0 }

// setFlag sets an option that is a capability in version 0 and an argument in
// version 2. It reports whether name is such an option.
func (f *Fetch) setFlag(name string) bool {
	switch name {
	case "thin-pack":
		f.Thin = true
	case "ofs-delta":
		f.OfsDelta = true
	case "include-tag":
		f.IncludeTag = true
	case "no-progress":
		f.NoProgress = true
	case "deepen-relative":
		f.Relative = true
	default:
		return false
	}
	return true
}

func (f *Fetch) check() error {
	if f.Depth > 0 && (!f.Since.IsZero() || len(f.Not) > 0) {
		return errors.New("deepen and deepen-since (or deepen-not) cannot be used together")
	}
	return nil
}

// commonArgument parses the lines that all versions share.
func (r *Reader) commonArgument(f *Fetch, line string) error {
	name, value, _ := strings.Cut(line, " ")
	switch name {
	case "want":
		return r.addID(&f.Wants, value, "Wants", r.limits.Wants)
	case "shallow":
		return r.addID(&f.Shallow, value, "Haves", r.limits.Haves)
	case "deepen":
		depth, err := strconv.ParseUint(value, 10, 31)
		if err != nil {
			return fmt.Errorf("invalid depth %s", quote(value))
		}
		f.Depth = int(depth)
	case "deepen-since":
		seconds, err := strconv.ParseUint(value, 10, 62)
		if err != nil {
			return fmt.Errorf("invalid time %s", quote(value))
		}
		f.Since = time.Unix(int64(seconds), 0)
	case "deepen-not":
		return addOption(&f.Not, value)
	case "filter":
		if f.Filter != "" {
			return errors.New("more than one filter")
		}
		f.Filter = value
	default:
		return unexpected(line)
	}
	return nil
}

// fetchArgument parses one argument of version 2's fetch command.
func (r *Reader) fetchArgument(f *Fetch, line string) error {
	name, value, _ := strings.Cut(line, " ")
	switch {
	case name == "have":
		return r.addID(&f.Haves, value, "Haves", r.limits.Haves)
	case name == "want-ref":
		if int64(len(f.WantRefs)) >= r.limits.Wants {
			return overLimit("Wants", r.limits.Wants)
		}
		f.WantRefs = append(f.WantRefs, value)
	case name == "packfile-uris":
		f.URIProtocols = strings.Split(value, ",")
	case name == "odb":
		odb, err := protocol.UnescapeODB(value)
		if err != nil {
			return unexpected(line)
		}
		return addOption(&f.ODBs, odb)
	case line == "done":
		f.Done = true
	case line == "sideband-all":
		f.SidebandAll = true
	case line == "wait-for-done":
		f.WaitForDone = true
	default:
		if f.setFlag(line) {
			return nil
		}
		return r.commonArgument(f, line)
	}
	return nil
}

// Wants reads the first part of a version 0 fetch, whose first line carries
// the capabilities after the id. It returns io.EOF if the client wants nothing.
func (r *Reader) Wants(format object.Format) (*Fetch, protocol.Capabilities, error) {
	line, err := r.firstLine()
	if err != nil {
		return nil, nil, err
	}
	words := strings.Fields(line)
	if len(words) < 2 || words[0] != "want" {
		return nil, nil, unexpected(line)
	}
	f := new(Fetch)
	caps := words[2:]
	for _, name := range caps {
		f.setFlag(name)
	}
	r.format = format // In version 0, git does not name its format in a fetch.
	if err := r.commonArgument(f, "want "+words[1]); err != nil {
		return nil, nil, err
	}
	err = r.eachLine(func(line string) error {
		// Some clients repeat the capabilities on every line.
		if words := strings.SplitN(line, " ", 3); len(words) == 3 && words[0] == "want" {
			line = "want " + words[1]
		}
		return r.commonArgument(f, line)
	})
	if err != nil {
		return nil, nil, err
	}
	return f, caps, f.check()
}

// Haves reads one round of a version 0 negotiation, which ends with a flush or
// with "done". It returns io.EOF if the input ends before the round.
func (r *Reader) Haves() (haves []object.ID, done bool, err error) {
	if _, err := r.Rest().Peek(1); err != nil {
		return nil, false, err
	}
	err = r.eachLine(func(line string) error {
		hex, ok := strings.CutPrefix(line, "have ")
		r.haves++
		switch {
		case line == "done":
			return io.EOF // This only stops eachLine.
		case !ok:
			return unexpected(line)
		case r.haves > r.limits.Haves:
			return overLimit("Haves", r.limits.Haves)
		}
		return r.addID(&haves, hex, "Haves", r.limits.Haves)
	})
	if err == io.EOF {
		return haves, true, nil
	}
	return haves, false, err
}
