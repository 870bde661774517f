//go:build unix

package helper

import (
	"strings"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/blobtest"
)

func TestCloseWaitsForTheHelper(t *testing.T) {
	for name, c := range map[string]struct {
		atExit  string
		timeout time.Duration
		want    string // In the error.
	}{
		"slow":    {atExit: "sleep 3.5; echo yes >finished"},
		"chatty":  {atExit: "head -c 300000 /dev/zero; echo yes >finished"},
		"failing": {atExit: "echo upload failed >&2; exit 7", want: "exit status 7"},
		"stuck":   {atExit: "sleep 100", timeout: 50 * time.Millisecond, want: "no progress"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newProcess(t, Config{}, "CAPS=get_raw_obj; trap '"+c.atExit+"' EXIT", "hello")
			_, err := blobtest.Get(t.Context(), f, helloID)
			blobtest.Check(t, err)
			if c.timeout > 0 { // Only now, so that a busy machine cannot fail the request.
				f.mode.(*pool).idle[0].timeout = c.timeout
			}
			err = f.Close()
			if c.want == "" && (err != nil || f.read("finished") == "") {
				t.Errorf("the helper was not let finish: %v", err)
			}
			if c.want != "" && (err == nil || !strings.Contains(err.Error(), c.want)) {
				t.Errorf("got %v, want %q", err, c.want)
			}
		})
	}
}
