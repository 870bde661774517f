package main

import (
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/wire"
)

func TestServe(t *testing.T) {
	repos, err := wire.OpenDir(t.Context(), t.TempDir(), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer repos.Close()
	web := httptest.NewServer(newServer(repos, "secret"))
	defer web.Close()
	anonymous := web.URL + "/app.git"
	withToken := strings.Replace(anonymous, "//", "//me:secret@", 1)

	work := gittest.History(t)
	if _, err := work.Try(nil, "push", anonymous, "main"); err == nil || !strings.Contains(err.Error(), "could not read Username") {
		t.Errorf("a push without the token: %v", err)
	}
	work.Git("push", "-q", withToken, "main")
	if _, err := work.Try(nil, "push", withToken, "+side:main"); err == nil || !strings.Contains(err.Error(), "main is protected") {
		t.Errorf("rewriting main: %v", err)
	}
	if got, want := gittest.Clone(t, anonymous).Git("rev-parse", "HEAD"), work.Git("rev-parse", "main"); got != want {
		t.Errorf("cloned %s, want %s", got, want)
	}
}
