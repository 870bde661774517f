package reach

import (
	"reflect"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

func TestParseFilterAcceptsWhatGitDoes(t *testing.T) {
	t.Parallel()
	g := gittest.Init(t)
	for _, spec := range []string{
		"", "blob:none", "blob:none=1", "blob:limit", "blob:limit=", "blob:limit=0", "blob:limit=2G", "blob:limit=0x10", "blob:limit=010",
		"blob:limit=-1", "blob:limit=1kb", "blob:limit=1_0", "blob:limit=99999999999999999999", "tree", "tree:", "tree:1k", "tree:x",
		"object:type=tag", "object:type=link", "sparse:path=x", "combine:", "combine:tree:1", "combine:tree%3A1+blob:none",
		"combine:tree:1+nonsense", "combine:tree:1+blob:none~", "combine:combine:tree:1%2Btree:2+blob:none",
	} {
		_, gitErr := g.Try(nil, "rev-list", "--objects", "--all", "--filter="+spec)
		if _, err := ParseFilter(spec); (err == nil) != (gitErr == nil) {
			t.Errorf("%q: %v, but git says %v", spec, err, gitErr)
		}
	}
}

func TestFilterDescribesItself(t *testing.T) {
	if f := must(ParseFilter("blob:limit=1k")); f.Spec != "blob:limit=1024" {
		t.Errorf("got %q", f.Spec)
	}
	f := must(ParseFilter("combine:tree:7+blob:none+tree:2"))
	if depth, ok := f.TreeDepth(); depth != 7 || !ok || strings.Join(f.Kinds, " ") != "combine tree blob:none" {
		t.Errorf("got %+v", f)
	}
}

func FuzzParseFilter(f *testing.F) {
	f.Add("combine:tree%3A1+blob:limit=1m+sparse:oid=main:a")
	f.Add("object:type=blob")
	f.Fuzz(func(t *testing.T, spec string) {
		if first, err := ParseFilter(spec); err == nil {
			if again, err := ParseFilter(first.Spec); err != nil || !reflect.DeepEqual(first, again) {
				t.Fatalf("%+v came back as %+v, %v", first, again, err)
			}
		}
	})
}

func FuzzSparsePatterns(f *testing.F) {
	f.Add("/*\n!/*/\n\\!a\\ \n[attr]x \"q\"\n", "a")
	f.Fuzz(func(t *testing.T, patterns, name string) {
		if len(patterns) > 1000 || name == "" || strings.ContainsAny(name, "/\x00") || strings.Contains(patterns, "\x00") {
			return
		}
		// Whatever comes first, the last pattern decides.
		if !newScope([][]byte{[]byte(patterns + "\n*\n")}).enter([]byte(name)).wants([]byte(name)) {
			t.Fatal("the last pattern was lost")
		}
	})
}
