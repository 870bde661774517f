package main

import (
	"context"
	"fmt"
	"io"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

func listRefs(ctx context.Context, repo *storage.Repository) (list string, err error) {
	for ref, err := range repo.Refs(ctx, "") {
		if err == nil {
			_, err = repo.Stat(ctx, ref.ID)
		}
		if err != nil {
			return "", err
		}
		list += fmt.Sprintln(ref.Name, ref.ID)
	}
	return list, nil
}

// Only "commit" changes refs, each then names an object, and no lock stays.
func FuzzUpdateRef(f *testing.F) {
	f.Add("start\ncreate refs/heads/a main\nupdate \"refs/tags/b\" main^{tree} \nprepare\ncommit\nstart\ndelete refs/heads/a\nabort")
	f.Add("verify HEAD main\ndelete refs/heads/main main~0\ncommit")
	f.Add("update HEAD " + strings.Repeat("1", 40) + "\nprepare")
	f.Fuzz(func(t *testing.T, input string) {
		ctx := t.Context()
		repo, err := storage.InitMemory(ctx, &storage.InitOptions{Branch: "main"})
		if err != nil {
			t.Fatal(err)
		}
		defer repo.Close()
		tip, err := repo.Commit(ctx, &storage.CommitRequest{
			Message: "m", Author: object.Signature{Name: "A", Email: "a@example.test"},
			Changes: []storage.Change{{Path: "f", Content: strings.NewReader("f")}},
		})
		if err != nil {
			t.Fatal(err)
		}
		s := &refSession{repo: repo, out: io.Discard}
		for line := range strings.SplitSeq(input, "\n") {
			before, _ := listRefs(ctx, repo)
			refused := s.do(ctx, line)
			if after, err := listRefs(ctx, repo); err != nil || after != before && (line != "commit" || refused != nil) {
				t.Fatalf("%q (%v) changed %q to %q: %v", line, refused, before, after, err)
			} else if refused != nil {
				break
			}
		}
		s.abort()
		if err := repo.UpdateRefs(ctx, refs.Transaction{Updates: []refs.Update{{Name: "HEAD", New: tip, Force: true}}}); err != nil && strings.Contains(err.Error(), ".lock") {
			t.Error(err)
		}
	})
}

// A token admits only one who sends a word of the file.
func FuzzCredentials(f *testing.F) {
	f.Add("\ufeff# comment\r\nalice secret\r\n  other ", "secret")
	f.Add("bob:$2y$04$"+strings.Repeat("a", 53), "")
	f.Add("restrict,no-pty ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAI"+strings.Repeat("A", 43)+" carol", "carol")
	path := filepath.Join(f.TempDir(), "file")
	f.Fuzz(func(t *testing.T, content, secret string) {
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		for _, flags := range []*serveFlags{{tokenFile: path}, {passwordFile: path}, {authorizedKeys: path}} {
			a, err := loadAccess(flags)
			if err != nil {
				if !strings.HasPrefix(err.Error(), path+":") {
					t.Errorf("the error names no line: %v", err)
				}
				continue
			}
			r := httptest.NewRequestWithContext(t.Context(), "GET", "/", nil)
			r.Header.Set("Authorization", "Bearer "+secret)
			if user := a.httpUser(r); user != "" && (flags.tokenFile == "" || secret == "" || !strings.Contains(content, secret)) {
				t.Errorf("%q is admitted as %q", secret, user)
			}
		}
	})
}
