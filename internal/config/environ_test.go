package config

import (
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

func environment(pairs map[string]string) func(string) (string, bool) {
	return func(name string) (string, bool) { value, ok := pairs[name]; return value, ok }
}

func TestEnvOverridesReadWhatGitHandsDown(t *testing.T) {
	want := []string{"a.b=it's  here!", "a.flag", "a.Sub Section.c=", "a.d='=''"}
	var args []string
	for _, setting := range want {
		args = append(args, "-c", setting)
	}
	handed := gittest.Init(t).Git(append(args, "-c", "alias.tell=!printenv GIT_CONFIG_PARAMETERS", "tell")...)
	got, err := EnvOverrides(environment(map[string]string{
		"GIT_CONFIG_PARAMETERS": handed, "GIT_CONFIG_COUNT": "2",
		"GIT_CONFIG_KEY_0": "a.first", "GIT_CONFIG_VALUE_0": "1", "GIT_CONFIG_KEY_1": "a.x=y.z", "GIT_CONFIG_VALUE_1": "2",
	}))
	got = slices.DeleteFunc(got, func(s string) bool { return !strings.HasPrefix(s, "a.") })
	if want = slices.Insert(want, 0, "a.first=1"); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
	for _, bad := range [][2]string{{"GIT_CONFIG_COUNT", "-1"}, {"GIT_CONFIG_COUNT", "1"}, {"GIT_CONFIG_PARAMETERS", "a.b"}, {"GIT_CONFIG_PARAMETERS", "'a.b'='c"}} {
		if _, err := EnvOverrides(environment(map[string]string{bad[0]: bad[1]})); err == nil || !strings.Contains(err.Error(), bad[0]) {
			t.Errorf("%q: got %v", bad, err)
		}
	}
}

func FuzzParameters(f *testing.F) {
	f.Add(`it's! 'a.b'='c'\''d' 'e.f'=`)
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = parseParameters(text)
		quoted := strings.NewReplacer("'", `'\''`, "!", `'\!'`).Replace(text)
		if got, err := parseParameters("'a.b'='" + quoted + "'"); err != nil || !slices.Equal(got, []string{"a.b=" + text}) {
			t.Errorf("got %q, %v", got, err)
		}
	})
}
