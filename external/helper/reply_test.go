//go:build unix

package helper

import (
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/internal/testing/blobtest"
	"github.com/gitkeel/gitkeel/object"
)

// replies answer get_raw_obj for a blob with the given content.
var replies = []struct {
	content, reply string
	err            error
}{
	{"hello\n", pkt("size=6\n", "kind=blob\n", "hel", "", "lo\n", "0000") + success, nil},
	{"hello\n", pkt("hello\n", "0000") + success, nil},
	{"", pkt("size=0\n", "kind=blob\n", "", "0000") + success, nil},
	{"", pkt("size=0\n", "kind=blob\n") + success, nil},
	{"size=1\n", pkt("size=1\n", "0000") + success, nil},
	{"status=error\n", pkt("size=13\n", "kind=blob\n", "status=error\n", "0000") + success, nil},
	{"status=error\nx", pkt("status=error\n", "x", "0000") + success, nil},
	{"thirteen long", pkt("size=13\n", "kind=blob\n", "status=error\n", "0000"), statusError},
	{"hello\n", pkt("size=0\n", "kind=none\n", "status=notfound\n", "0000"), statusNotFound},
	{"hello\n", pkt("size=0\n", "kind=none\n", "0000", "status=notfound\n", "0000"), statusNotFound},
	{"hello\n", pkt("status=notfound", "0000"), statusNotFound},
	{"hello\n", pkt("", "0000", "status=error\n", "0000"), statusError},
	{"hello\n", pkt("size=6\n", "kind=blob\n", "he", "status=abort\n", "0000"), statusAbort},
	{"hello\n", pkt("size=6\n", "kind=blob\n", "hello\n", "0000", "status=error\n", "0000"), statusError},
}

func TestReplies(t *testing.T) {
	for _, c := range replies {
		// A live helper sends no more, so any read past the reply would hang.
		in := pktline.NewReader(io.MultiReader(strings.NewReader(c.reply), overread{t}))
		var got []byte
		intact, err := readReply(in, request{verb: verbGetRaw, info: blobtest.Info([]byte(c.content)), receive: func(r io.Reader, _ *object.Info) (err error) {
			got, err = io.ReadAll(r)
			return err
		}})
		if !intact || !errors.Is(err, c.err) || err == nil && string(got) != c.content || in.Rest().Buffered() > 0 {
			t.Errorf("%q: got %q, %v, intact %v", c.reply, got, err, intact)
		}
	}
}

type overread struct{ t *testing.T }

func (o overread) Read([]byte) (int, error) {
	o.t.Error("read past the reply")
	return 0, io.EOF
}

func FuzzReply(f *testing.F) {
	for _, c := range replies {
		f.Add(c.reply)
	}
	f.Add(pkt(helloID.String()+" 6 blob\n", "0000") + success)
	f.Fuzz(func(t *testing.T, reply string) {
		var s spool
		defer s.Close()
		for verb, receive := range map[string]func(io.Reader) error{
			verbGetRaw: func(r io.Reader) error { _, err := identify(&s, helloID, r, 1<<10); return err },
			verbGetGit: func(r io.Reader) error { _, err := inflate(t.Context(), &s, helloID, r); return err },
			verbHave:   func(r io.Reader) error { _, err := parseListing(r, 10); return err },
		} {
			req := request{verb: verb, info: object.Info{ID: helloID}, receive: func(r io.Reader, _ *object.Info) error { return receive(r) }}
			if intact, err := readReply(pktline.NewReader(strings.NewReader(reply)), req); err == nil && (!intact || !strings.Contains(reply, "status=success")) {
				t.Errorf("%s succeeded on %q", verb, reply)
			}
		}
	})
}
