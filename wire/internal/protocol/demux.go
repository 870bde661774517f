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
	bandError   = 3 // The last words before the peer hangs up.
)

// Demux reads the data of a sideband. It is not safe for concurrent use.
type Demux struct {
	in      *pktline.Reader
	message func(text []byte)
	data    []byte
	err     error
}

// NewDemux returns a Demux of in. It passes text for the user to message,
// which may be nil and must not keep it.
func NewDemux(in *pktline.Reader, message func(text []byte)) *Demux {
	return &Demux{in: in, message: message}
}

// Next returns the next marker or data packet, without its band. It suits a
// reply in which every packet has a band. The peer's error is a [RemoteError].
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
		switch band, rest := data[0], data[1:]; band {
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
		if kind, d.data, d.err = d.Next(); d.err == nil && kind != pktline.Data {
			d.err = io.EOF
		}
	}
	n := copy(p, d.data)
	d.data = d.data[n:]
	return n, nil
}
