package storage

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/object"
)

// Signer returns a detached, armoured signature of a commit's or tag's
// content, such as "gpg -bsa" or "ssh-keygen -Y sign -n git" prints. A commit
// that has to be made again on a newer parent is signed again.
type Signer func(ctx context.Context, content []byte) (signature string, err error)

// of returns the signature of content. An empty signature is an error.
func (sign Signer) of(ctx context.Context, content []byte) (string, error) {
	signature, err := sign(ctx, content)
	if err != nil {
		return "", fmt.Errorf("sign: %w", err)
	}
	if strings.TrimSpace(signature) == "" {
		return "", errors.New("sign: the signature is empty")
	}
	return signature, nil
}

// identities completes an author and a committer. The author defaults to user.name
// and user.email, the committer to the author, and a zero time to now.
func (r *Repository) identities(ctx context.Context, author, committer object.Signature) (_, _ object.Signature, err error) {
	now := time.Now()
	fill := func(s *object.Signature, from object.Signature) {
		if s.Name == "" && s.Email == "" {
			s.Name, s.Email = from.Name, from.Email
		}
		if s.When.IsZero() {
			s.When = now
		}
	}
	c, err := r.Config(ctx)
	if err != nil {
		return author, committer, err
	}
	fill(&author, c.user())
	fill(&committer, author)
	if author.Name == "" {
		return author, committer, errors.New("no author: give one, or set user.name and user.email")
	}
	if committer.Name == "" {
		return author, committer, errors.New("the committer has no name")
	}
	return author, committer, nil
}
