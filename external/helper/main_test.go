//go:build unix

package helper

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/internal/testing/blobtest"
	"github.com/gitkeel/gitkeel/object"
)

// With the argument "serve", the test binary is a helper.
func TestMain(m *testing.M) {
	if len(os.Args) == 2 && os.Args[1] == "serve" {
		if err := Serve(context.Background(), external.NewMemory(), os.Stdin, os.Stdout, nil); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		return
	}
	goleak.VerifyTestMain(m)
}

var (
	hello   = []byte("hello\n")
	helloID = blobtest.Info(hello).ID
	otherID = blobtest.Info([]byte("other")).ID
)

// pkt frames each item as a packet, except that "0000" is a flush packet.
func pkt(items ...string) string {
	var b []byte
	for _, item := range items {
		if item != "0000" {
			b = pktline.AppendHeader(b, len(item))
		}
		b = append(b, item...)
	}
	return string(b)
}

// processPrelude is a process helper in sh, up to its answers. It advertises
// $CAPS, notes each request in the file "log", and then calls "answer" with the
// command and the id. With $ONLY set it takes no other offer.
const processPrelude = `
list() { LIST=; while n=$(dd bs=1 count=4 2>/dev/null); [ -n "$n" ] || exit 0; [ $n != 0000 ]; do
	LIST="$LIST $(dd bs=1 count=$((0x$n - 4)) 2>/dev/null)"; done; }
say() { for s; do printf '%04x%s\n' $((${#s} + 5)) "$s"; done; printf 0000; }
status() { say status=$1; }
hello() { say size=6 kind=blob hello; status success; }
once() { mkdir once 2>/dev/null; }
main() {
	echo start >>log
	list; say git-read-object-server version=1
	list; [ -z "$ONLY" ] || [ "$LIST" = " capability=$ONLY" ] || { echo bad capability >&2; exit 1; }
	say $(printf 'capability=%s ' $CAPS)
	while list; do
		set -- $LIST; set -- ${1#command=} ${2#sha1=}; echo $1 >>log
		if [ $1 = init ]; then status ${INIT:-success}; else answer "$@"; fi
	done
}
`

// A fixture is a helper that runs in a folder of its own.
type fixture struct {
	*Helper
	t   *testing.T
	log lockedBuffer
}

type lockedBuffer struct {
	sync.Mutex
	buf bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.Lock()
	defer b.Unlock()
	return b.buf.Write(p)
}

func (b *lockedBuffer) String() string {
	b.Lock()
	defer b.Unlock()
	return b.buf.String()
}

func newFixture(t *testing.T, cfg Config) *fixture {
	f := &fixture{t: t}
	cfg.Dir, cfg.Logger = t.TempDir(), slog.New(slog.NewTextHandler(&f.log, nil))
	f.Helper = New(cfg)
	t.Cleanup(func() { f.Close() })
	return f
}

// newProcess returns a process helper. Setup runs first; answer is a function's body.
func newProcess(t *testing.T, cfg Config, setup, answer string) *fixture {
	cfg.Command = fmt.Sprintf("%s\n%s\nanswer() { %s\n}\nmain", processPrelude, setup, answer)
	return newFixture(t, cfg)
}

// newScript returns a script helper with more arms for "case $1". It notes each
// request in the file "log".
func newScript(t *testing.T, cfg Config, caps, arms string) *fixture {
	cfg.Script = true
	cfg.Command = fmt.Sprintf("odb() { echo $1 >>log; case $1 in\ninit) for c in %s; do echo capability=$c; done;;\n%s\nesac; }; odb", caps, arms)
	return newFixture(t, cfg)
}

func (f *fixture) path(name string) string { return filepath.Join(f.cfg.Dir, name) }

func (f *fixture) read(name string) string {
	data, _ := os.ReadFile(f.path(name))
	return strings.Join(strings.Fields(string(data)), " ")
}

func (f *fixture) write(name, content string) {
	blobtest.Check(f.t, os.WriteFile(f.path(name), []byte(content), 0o777))
}

func (f *fixture) saw(requests string) {
	f.t.Helper()
	if got := f.read("log"); got != requests {
		f.t.Fatalf("the helper saw %q, want %q", got, requests)
	}
}

// fails checks that getting hello is a failure that names it and the cause.
func (f *fixture) fails(cause string) error {
	f.t.Helper()
	_, err := blobtest.Get(f.t.Context(), f, helloID)
	if err == nil || errors.Is(err, object.ErrNotFound) || !strings.Contains(err.Error(), cause) || !strings.Contains(err.Error(), helloID.String()) {
		f.t.Fatalf("got %v, want a failure that says %q", err, cause)
	}
	return err
}

func (f *fixture) misses(id object.ID) {
	f.t.Helper()
	if _, err := f.Get(f.t.Context(), id); !errors.Is(err, object.ErrNotFound) {
		f.t.Fatalf("got %v, want a miss", err)
	}
}

func (f *fixture) has(id object.ID) bool {
	f.t.Helper()
	found, err := f.Stat(f.t.Context(), []object.ID{id})
	blobtest.Check(f.t, err)
	return len(found) == 1
}
