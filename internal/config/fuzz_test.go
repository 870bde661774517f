package config

import (
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// Two files that may include each other, and the typed readers of their values.
func FuzzLoad(f *testing.F) {
	f.Add("[include]\npath = b\n[remote \"o\"]\nurl = https://h/r\n[core]\nsize = 8g\n", "[includeIf \"onbranch:m*\"]\npath = a\n[core]\nbare\n")
	f.Add("[includeIf \"gitdir/i:./R/**\"]\npath = ~/b\n[includeIf \"hasconfig:remote.*.url:https://**\"]\npath = b\n", "[a]\nk = -0x10k\n")
	f.Fuzz(func(t *testing.T, a, b string) {
		fsys := vfs.NewMem()
		for name, text := range map[string]string{"/a": a, "/b": b} {
			if strings.Count(text, "~") != strings.Count(text, "~/") {
				return // "~USER" would ask the system.
			} else if err := vfs.WriteFile(fsys, name, []byte(text), 0o666); err != nil {
				t.Fatal(err)
			}
		}
		c, err := Load(fsys, "/a", Env{GitDir: "/r/.git", Branch: "main", Home: "/"})
		if err != nil {
			return
		}
		for _, e := range c.Entries[:min(len(c.Entries), 20)] {
			_, _ = c.Bool(e.Key, false)
			_, _ = c.Int(e.Key, 0)
			if _, ok := c.Lookup(e.Key); !ok && !strings.Contains(a+b, "\x00") { // A NUL cuts a key short, as in git.
				t.Errorf("%q is listed but not found", e.Key)
			}
		}
	})
}
