package storeid

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/recorddir"
	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/sample"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestReadsVersion1(t *testing.T) {
	ctx, fsys := t.Context(), vfs.OS{}
	binding := Binding{URL: "dir:/srv/my \"media\"\n\xff", Namespace: "app", StoreID: "abc234"}
	user := User{ID: "def567", Path: "/srv/git/é.git", Host: "box", FileID: "42"}
	dir := sample.Open(t, "v1", func(dir string) {
		store := recorddir.Dir{FS: fsys, Store: dir}
		check(t, Assign(ctx, store, binding.StoreID))
		check(t, Users{store, "app"}.Add(ctx, binding.StoreID, user))
		check(t, WriteBinding(fsys, BindingPath(filepath.Join(dir, "gitkeel"), "my/media"), binding))
		check(t, os.WriteFile(repositoryIDPath(dir), encode("repository", field{"id", &user.ID}), 0o666))
	})
	store := recorddir.Dir{FS: fsys, Store: dir}
	check(t, Require(ctx, store, binding.URL, binding.StoreID))
	if entries, err := (Users{store, "app"}).List(ctx); err != nil || len(entries) != 1 || entries[0].User != user {
		t.Errorf("users: %+v, %v", entries, err)
	}
	if listed, err := (Users{store, "app"}).Has(ctx, binding.StoreID, user); !listed {
		t.Errorf("the user's record has another name: %v", err)
	}
	if all, err := ReadBindings(fsys, filepath.Join(dir, "gitkeel")); err != nil || len(all) != 1 || all["my/media"] != binding {
		t.Errorf("bindings: %+v, %v", all, err)
	}
	if described, err := Describe(fsys, dir); err != nil || described.ID != user.ID {
		t.Errorf("repository: %+v, %v", described, err)
	}
}

func TestDamageIsNeverBelieved(t *testing.T) {
	want := Binding{URL: "dir:/srv/media", Namespace: "app", StoreID: "abc234"}
	text := encode("binding", want.fields()...)
	for i := range text {
		flipped := []byte(string(text))
		flipped[i] ^= 4
		for _, damaged := range [][]byte{flipped, text[:i]} {
			var got Binding
			errtest.Says(t, decode(damaged, "binding", got.fields()...), "the checksum does not match")
		}
	}
	newer := []byte("gitkeel binding 2\n")
	if err := decode(append(newer, sumLine(newer)...), "binding"); err == nil || !strings.Contains(err.Error(), "newer gitkeel") {
		t.Errorf("a newer version: %v", err)
	}
}
