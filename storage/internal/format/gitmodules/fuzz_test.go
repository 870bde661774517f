package gitmodules

import "testing"

func FuzzCheck(f *testing.F) {
	f.Add("[submodule \"lib/a\"]\n\tpath = lib/a\n\turl = https://example.test/a.git\n\tupdate = rebase\n")
	f.Add("[submodule \"b\"]\r\nurl = ../b\r\n[submodule \"c\"]\nurl = http::https://example.test/c\n")
	f.Fuzz(func(t *testing.T, text string) {
		// Whatever comes before it, a dangerous setting is found.
		if _, bad := Check([]byte(text + "\n\n[submodule \"z\"]\nurl = -z\n")); !bad {
			t.Errorf("%q hides what follows", text)
		}
	})
}
