package wire_test

import (
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/wire"
)

func TestPusherHearsWhyARuleDoesNotRoute(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, &wire.DirOptions{ODBs: []wire.DirODB{{Name: "media", URL: "dir:" + t.TempDir()}}})
	s.put("r.git/info/attributes", "*.private ODB=media\n")
	push := func(files map[string]string) string {
		s.work.Commit(files)
		s.work.Commit(map[string]string{"count": s.work.Git("rev-parse", "main")})
		out, ok := servedRun(s.work, "push", s.url, "main")
		if !ok {
			t.Fatal(out)
		}
		return out
	}
	out := push(map[string]string{"img/.gitattributes": "*.gif odb=media\n*.jpg odb = media\n*.png odb=Media\n", "img/a.png": "a", "img/b.png": "b"})
	servedContains(t, out, `warning: img/.gitattributes:2: ignored: there is a space before "="`, `no ODB named "Media"`)
	if strings.Count(out, "warning") != 2 {
		t.Errorf("want each warning once, and none about the server's own files:\n%s", out)
	}
	if out := push(map[string]string{"img/c.gif": "c"}); strings.Contains(out, "warning") {
		t.Errorf("a later push is told again:\n%s", out)
	}
}
