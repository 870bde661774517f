package remote

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/wire/internal/client/transport"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

var one, two = strings.Repeat("1", 40), strings.Repeat("2", 40)

func script(lines ...string) string {
	var b strings.Builder
	for _, line := range lines {
		if line != "0000" && line != "0001" {
			fmt.Fprintf(&b, "%04x", len(line)+4)
		}
		b.WriteString(line)
	}
	return b.String()
}

// open returns a session with a remote that says this, whatever it is asked.
func open(t *testing.T, service, says string) (*Session, error) {
	d, err := transport.NewDialer("absent", transport.Options{Serve: func(_ context.Context, _, _, _ string, in io.Reader, out io.Writer) error {
		go io.Copy(io.Discard, in) //nolint:errcheck // It ends with the pipe.
		_, err := io.WriteString(out, says)
		return err
	}})
	if err != nil {
		t.Fatal(err)
	}
	s, err := Open(t.Context(), d, service, Options{})
	if err == nil {
		t.Cleanup(s.Close)
	}
	return s, err
}

func fetchMain(t *testing.T, s *Session) (resp *FetchResponse, pack []byte, err error) {
	id, _ := object.ParseID(one)
	err = s.Fetch(t.Context(), &FetchRequest{Wants: []refs.Ref{{Name: "refs/heads/main", ID: id}}, Depth: 1}, func(r *FetchResponse, in io.Reader) (err error) {
		resp = r
		pack, err = io.ReadAll(in)
		return err
	})
	return resp, pack, err
}

var (
	helloV2     = script("version 2\n", "ls-refs\n", "object-info\n", "fetch=shallow ref-in-want\n", "0000")
	shallowInfo = script("shallow-info\n", "shallow "+two+"\n", "0001")
	wantedRefs  = script("wanted-refs\n", two+" refs/heads/main\n", "0001")
	packfile    = script("packfile\n", "\x02progress", "\x01PA", "\x01CK", "0000")
	report      = script(one+" refs/heads/main\x00report-status\n", two+" .have\n", "0000", "unpack ok\n", "ng refs/heads/b no\n", "ok refs/heads/a\n", "0000")
)

func TestSectionsInEitherOrder(t *testing.T) {
	for _, sections := range []string{shallowInfo + wantedRefs, wantedRefs + shallowInfo} {
		s, err := open(t, protocol.UploadPack, helloV2+sections+packfile)
		if err != nil {
			t.Fatal(err)
		}
		resp, pack, err := fetchMain(t, s)
		if err != nil || string(pack) != "PACK" || len(resp.Shallow) != 1 || resp.Refs["refs/heads/main"].String() != two {
			t.Errorf("got %+v, %q, %v", resp, pack, err)
		}
	}
}

func TestRefusesARefThatWasNotWanted(t *testing.T) {
	s, _ := open(t, protocol.UploadPack, helloV2+strings.Replace(wantedRefs, "main", "evil", 1)+packfile)
	if _, _, err := fetchMain(t, s); err == nil || !strings.Contains(err.Error(), "not asked for") {
		t.Errorf("got %v", err)
	}
}

func TestARefWithoutAStatusIsRefused(t *testing.T) {
	s, _ := open(t, protocol.ReceivePack, report)
	reasons, err := s.Push(t.Context(), &PushRequest{Commands: []Command{{Name: "refs/heads/a"}, {Name: "refs/heads/b"}, {Name: "refs/heads/c"}}})
	if got := strings.Join(reasons, ","); err != nil || got != ",no,no status reported" || len(s.Tips()) != 2 {
		t.Errorf("got %q, %v, tips %v", got, err, s.Tips())
	}
}

func TestSpoolKeepsEveryByte(t *testing.T) {
	want, s := gittest.Noise(1, 2*maxInMemory+100), new(spool)
	defer s.Close()
	for rest := want; len(rest) > 0; {
		n, err := s.Write(rest[:min(len(rest), 700_001)])
		if err != nil {
			t.Fatal(err)
		}
		rest = rest[n:]
	}
	if got, err := io.ReadAll(s.reader(nil)); err != nil || string(got) != string(want) {
		t.Errorf("read %d of %d bytes, %v", len(got), len(want), err)
	}
}

func FuzzReplies(f *testing.F) {
	f.Add(helloV2 + script(one+" HEAD symref-target:refs/heads/main\n", "0000") + shallowInfo + wantedRefs + packfile + script("size", one+" 5", "0000"))
	f.Add(script("# service=git-upload-pack\n", "0000", one+" refs/tags/v\x00shallow multi_ack\n", two+" refs/tags/v^{}\n", "0000", "shallow "+one, "0000", "NAK\n") + "PACK....")
	f.Add(report)
	f.Fuzz(func(t *testing.T, says string) {
		if s, err := open(t, protocol.ReceivePack, says); err == nil {
			_, _ = s.Push(t.Context(), &PushRequest{Commands: []Command{{Name: "refs/heads/a"}}})
		}
		s, err := open(t, protocol.UploadPack, says)
		if err != nil {
			return
		}
		listed, _ := s.Refs(t.Context(), nil)
		for _, ref := range listed {
			if err := refs.CheckName(ref.Name); err != nil {
				t.Error(err)
			}
		}
		_, _, _ = fetchMain(t, s)
		_, _ = s.Sizes(t.Context(), nil)
		_, _ = s.BundleList(t.Context())
	})
}
