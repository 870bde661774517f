package s3client

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
)

func TestUploadIsConfirmed(t *testing.T) {
	isolate(t)
	for _, c := range []struct {
		name   string
		store  func(*mockObject) *mockObject
		stored bool
	}{
		{"kept", nil, true},
		{"dropped", func(*mockObject) *mockObject { return nil }, false},
		{"cut short", func(o *mockObject) *mockObject { return &mockObject{o.content[1:], o.tag} }, false},
		{"damaged older object stays", func(o *mockObject) *mockObject { return &mockObject{o.content[1:] + "!", "older"} }, false},
		{"another upload of the same content wins", func(o *mockObject) *mockObject { return &mockObject{o.content, "other"} }, true},
	} {
		for _, way := range []struct {
			size      int
			forgetful bool
		}{{5, false}, {minPart + 5, false}, {minPart + 5, true}} {
			t.Run(fmt.Sprint(c.name, way), func(t *testing.T) {
				server := &mockS3{store: c.store, forgetful: way.forgetful}
				err := openMock(t, server.ServeHTTP).Upload(t.Context(), "key", int64(way.size), strings.NewReader(strings.Repeat("x", way.size)))
				if c.stored && err != nil || !c.stored && !errors.Is(err, ErrNotStored) || errors.Is(err, ErrNoKey) {
					t.Errorf("the upload ended with %v", err)
				}
			})
		}
	}
}

func TestConfirmationCostsOneRequest(t *testing.T) {
	isolate(t)
	for size, want := range map[int]string{0: "PUT HEAD", 5: "PUT HEAD", minPart + 5: "POST PUT PUT POST HEAD"} {
		server := new(mockS3)
		err := openMock(t, server.ServeHTTP).Upload(t.Context(), "key", int64(size), strings.NewReader(strings.Repeat("x", size)))
		if got := strings.Join(server.methods, " "); err != nil || got != want {
			t.Errorf("%d bytes: %v, with the requests %s", size, err, got)
		}
	}
}

func TestConfirm(t *testing.T) {
	isolate(t)
	b := openMock(t, (&mockS3{object: &mockObject{content: "abc"}}).ServeHTTP)
	if err := b.Confirm(t.Context(), "key", 3); err != nil {
		t.Error(err)
	}
	if err := b.Confirm(t.Context(), "key", 4); !errors.Is(err, ErrNotStored) {
		t.Errorf("another size: %v", err)
	}
	if err := openMock(t, new(mockS3).ServeHTTP).Confirm(t.Context(), "key", 3); !errors.Is(err, ErrNotStored) {
		t.Errorf("a missing key: %v", err)
	}
	b = openMock(t, func(w http.ResponseWriter, _ *http.Request) { refuse(w, http.StatusForbidden, "AccessDenied") })
	err := b.Confirm(t.Context(), "key", 3)
	errtest.Says(t, err, "Access Denied")
	if errors.Is(err, ErrNotStored) {
		t.Errorf("a refusal: %v", err)
	}
}
