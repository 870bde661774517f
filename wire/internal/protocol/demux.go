package protocol

import (
	"bytes"
	"fmt"
	"io"

	"github.com/gitkeel/gitkeel/internal/pktline"
)

// On the sideband, the first byte of each packet says what the rest is.
const (
	bandData    = 1
	bandMessage = 2 // Text for the user.
	bandError   = 3 // The reason why the peer is about to hang up.
)

// Demux reads the data of a sideband. It is not safe for concurrent use.
type Demux struct {
	in      *pktline.Reader
	message func(text []byte)
	data    []byte // What Read has yet to return of the current packet.
	err     error  // What Read returns after that.
}

// NewDemux returns a Demux of in. It passes text for the user to message, which may
// be nil. The text is valid only during the call.
func NewDemux(in *pktline.Reader, message func(text []byte)) *Demux {
	return &Demux{in: in, message: message}
}

// Next returns the next marker, or the next data packet without its band. It passes
// messages on and skips keepalives. Use it where every packet of the reply has a
// band. If the peer has sent an error, Next returns that as a [RemoteError].
func (d *Demux) Next() (pktline.Kind, []byte, error) {
	for {
		kind, data, err := d.in.Next()
		switch {
		case err == io.EOF:
			return 0, nil, io.ErrUnexpectedEOF
		case err != nil || kind != pktline.Data:
			return kind, nil, err
		case len(data) == 0:
			return 0, nil, fmt.Errorf("%w: no sideband", pktline.ErrMalformed)
		}
		band, rest := data[0], data[1:]
		switch band {
		case bandData:
			if len(rest) > 0 {
				return kind, rest, nil
			}
		case bandMessage:
			if len(rest) > 0 && d.message != nil {
				d.message(rest)
			}
		case bandError:
			return 0, nil, &RemoteError{string(bytes.TrimSpace(rest))}
		default:
			if err := CheckERR(data); err != nil {
				return 0, nil, err
			}
			return 0, nil, fmt.Errorf("%w: unknown sideband %d", pktline.ErrMalformed, band)
		}
	}
}

// Read reads the data as one stream, which a marker ends.
func (d *Demux) Read(p []byte) (int, error) {
	for len(d.data) == 0 {
		if d.err != nil {
			return 0, d.err
		}
		var kind pktline.Kind
		kind, d.data, d.err = d.Next()
		if d.err == nil && kind != pktline.Data {
			d.err = io.EOF
		}
	}
	n := copy(p, d.data)
	d.data = d.data[n:]
	return n, nil
}
