package protocol

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

type countingBuffer struct {
	bytes.Buffer
	writes int
}

func (b *countingBuffer) Write(p []byte) (int, error) {
	b.writes++
	return b.Buffer.Write(p)
}

func TestSidebandFillsPacketsAndWrites(t *testing.T) {
	data := gittest.Noise(1, 1<<20)
	for mode, perPacket := range map[Mode]int{Band: 65515, SmallBand: 995} {
		var wire countingBuffer
		m := NewMux(&wire)
		m.SetMode(mode)
		for rest, n := data, 1; len(rest) > 0; rest, n = rest[min(n, len(rest)):], n*3 {
			_, _ = m.Write(rest[:min(n, len(rest))])
		}
		if err := m.Message("done\n"); err != nil {
			t.Fatal(err)
		}
		if want := len(data) + 5*(len(data)/perPacket+1) + 10; wire.Len() != want || wire.writes != 5 {
			t.Errorf("%d bytes in %d writes, want %d in 5", wire.Len(), wire.writes, want)
		}
		m.KeepAlive()
		m.Fail("broken")

		var messages []byte
		got, err := io.ReadAll(NewDemux(pktline.NewReader(&wire), func(text []byte) { messages = append(messages, text...) }))
		if remote, ok := errors.AsType[*RemoteError](err); !ok || remote.Message != "broken" || !bytes.Equal(got, data) || string(messages) != "done\n" {
			t.Errorf("read %d bytes and %q: %v", len(got), messages, err)
		}
	}
}

func TestPulse(t *testing.T) {
	for mode, want := range map[Mode]string{
		Plain:      "",
		BandedText: "001a\x02Counting:  25% (1/4)\r0005\x020005\x02001a\x02Counting:  25% (1/4)\n",
		Band:       "001a\x02Counting:  25% (1/4)\r0005\x010005\x01001a\x02Counting:  25% (1/4)\n",
	} {
		synctest.Test(t, func(t *testing.T) {
			var wire strings.Builder
			m := NewMux(&wire)
			m.SetMode(mode)
			p := StartPulse(m, 5*time.Second)
			p.Show("Counting", 1, 4)
			time.Sleep(13 * time.Second)
			p.Settle()
			time.Sleep(time.Second)
			p.Stop()
			time.Sleep(time.Minute)
			if wire.String() != want {
				t.Errorf("got %q, want %q", wire.String(), want)
			}
		})
	}
}

func FuzzDemux(f *testing.F) {
	for _, seed := range []string{"0006\x01a0006\x02b0000", "0008\x03bad", "0009ERR x", "0004"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input string) {
		if data, _ := io.ReadAll(NewDemux(pktline.NewReader(strings.NewReader(input)), nil)); len(data) > len(input) {
			t.Errorf("%d bytes from %d", len(data), len(input))
		}
	})
}
