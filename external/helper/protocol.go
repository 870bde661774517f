package helper

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/object"
)

// In process mode, with 0000 for a flush packet:
//
//	> git-read-object-client version=1 0000   < git-read-object-server version=1 0000
//	> capability=NAME... 0000                 < capability=NAME... 0000
//	> command=init 0000                       < status=S 0000
//	> command=have 0000                       < "ID SIZE TYPE\n"... 0000 status=S 0000
//	> command=get_raw_obj sha1=ID 0000        < size=N kind=TYPE DATA... 0000 status=S 0000
//	> command=get_git_obj sha1=ID 0000        < LOOSE-OBJECT... 0000 status=S 0000
//	> command=get_direct sha1=ID 0000         < status=S 0000
//	> command=get sha1=ID 0000                < status=S 0000
//	> command=put_raw_obj sha1=ID size=N kind=TYPE 0000 DATA... 0000   < status=S 0000
//
// A script gets the values as arguments, uses its standard streams for the
// content, and answers with its exit status.
const (
	clientGreeting = "git-read-object-client"
	serverGreeting = "git-read-object-server"
	versionLine    = "version=1"
	capabilityKey  = "capability="
	statusKey      = "status="

	verbInit      = "init"
	verbHave      = "have"
	verbGetRaw    = "get_raw_obj"
	verbGetGit    = "get_git_obj"
	verbGetDirect = "get_direct"
	verbGet       = "get"
	verbPut       = "put_raw_obj"

	// Limits on text, far above what the protocol needs.
	maxLine  = 1 << 10
	maxLines = 256

	// maxEmpty limits a run of empty packets, which are no progress.
	maxEmpty = 1 << 10
)

// requestKeys returns the keys of a request, whose order helpers rely on. The
// key is "sha1" for SHA-256 too.
func requestKeys(verb string) []string {
	keys := []string{"command=", "sha1=", "size=", "kind="}
	switch verb {
	case verbInit, verbHave:
		return keys[:1]
	case verbPut:
		return keys
	}
	return keys[:2]
}

// values returns what goes with the request's keys.
func (r request) values() []string {
	all := []string{r.verb, r.info.ID.String(), strconv.FormatInt(r.info.Size, 10), r.info.Type.String()}
	return all[:len(requestKeys(r.verb))]
}

// A status ends a reply. Any but these leaves the helper in doubt.
type status string

const (
	statusSuccess  status = "success"
	statusNotFound status = "notfound"
	statusError    status = "error" // This request failed.
	statusAbort    status = "abort" // Every request of this kind will.
)

func (s status) Error() string {
	return fmt.Sprintf("the helper answered with status %.40q", string(s))
}

// readList reads lines of text up to a flush packet. The error is io.EOF if
// the input ends before the first.
func readList(in *pktline.Reader) ([]string, error) {
	var lines []string
	for range maxLines {
		kind, line, err := in.Line()
		switch {
		case errors.Is(err, io.EOF) && lines != nil:
			return nil, io.ErrUnexpectedEOF
		case err != nil:
			return nil, err
		case kind == pktline.Flush:
			return lines, nil
		case kind != pktline.Data || len(line) > maxLine:
			return nil, fmt.Errorf("got %.40q in place of a line of at most %d bytes", line, maxLine)
		}
		lines = append(lines, line)
	}
	return nil, fmt.Errorf("got a list of more than %d lines", maxLines)
}

func sendList(out *pktline.Writer, prefix string, lines ...string) error {
	for _, line := range lines {
		out.Line(prefix, line)
	}
	out.Mark(pktline.Flush)
	return out.Send()
}

// valuesOf returns the rest of each line that starts with key.
func valuesOf(key string, lines []string) (values []string) {
	for _, line := range lines {
		if value, ok := strings.CutPrefix(strings.TrimSpace(line), key); ok {
			values = append(values, value)
		}
	}
	return values
}

// nextData returns the next packet that has data, or nil at a flush packet.
func nextData(in *pktline.Reader) ([]byte, error) {
	for range maxEmpty {
		switch kind, data, err := in.Next(); {
		case errors.Is(err, io.EOF):
			return nil, io.ErrUnexpectedEOF
		case err != nil || kind == pktline.Flush:
			return nil, err
		case kind != pktline.Data:
			return nil, errors.New("got a marker packet in place of data")
		case len(data) > 0:
			return data, nil
		}
	}
	return nil, fmt.Errorf("got %d empty packets in a row", maxEmpty)
}

// packets makes a packet of each write, split if need be, and none of an empty one.
type packets struct{ out *pktline.Writer }

func (w packets) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; rest = rest[min(len(rest), pktline.MaxData):] {
		w.out.Packet(rest[:min(len(rest), pktline.MaxData)])
	}
	return len(p), w.out.Err()
}

// parseInfo reads a size and a type.
func parseInfo(id object.ID, size, kind string) (object.Info, error) {
	n, err := strconv.ParseUint(size, 10, 63)
	if err != nil {
		return object.Info{}, fmt.Errorf("bad size %.40q", size)
	}
	t, err := object.ParseType(kind)
	if err != nil {
		return object.Info{}, fmt.Errorf("bad type %.40q", kind)
	}
	return object.Info{ID: id, Type: t, Size: int64(n)}, nil
}
