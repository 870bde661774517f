package main

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"strings"
	"sync"

	"golang.org/x/crypto/bcrypt"
	"golang.org/x/crypto/ssh"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/wire"
)

// access decides who may use the server. Every user may use every repository.
type access struct {
	flags          *serveFlags
	hasCredentials bool

	tokens    map[[sha256.Size]byte]string // Users by a token's hash, so that a lookup's time reveals no token.
	passwords map[string][]byte            // bcrypt hashes by user.
	decoy     []byte                       // A bcrypt hash to check an unknown user against, who then takes as long as a known one.
	keys      map[string]string            // Users by public key.

	// verified maps a user to the SHA-256 of the password that last passed. bcrypt
	// is slow on purpose, and git sends the password with every request.
	verified sync.Map
}

func loadAccess(o *serveFlags) (*access, error) {
	a := &access{
		flags: o, hasCredentials: cmp.Or(o.tokenFile, o.passwordFile, o.authorizedKeys) != "",
		tokens: map[[sha256.Size]byte]string{}, passwords: map[string][]byte{}, keys: map[string]string{},
	}
	return a, errors.Join(
		eachEntry(o.tokenFile, a.addToken),
		eachEntry(o.passwordFile, a.addPassword),
		eachEntry(o.authorizedKeys, a.addKey),
	)
}

// eachEntry calls add for each line of a file that is neither blank nor a
// comment. An empty path means that there is no file.
func eachEntry(path string, add func(line string) error) error {
	if path == "" {
		return nil
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	for i, line := range strings.Split(strings.TrimPrefix(string(data), "\ufeff"), "\n") {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		if err := add(line); err != nil {
			return fmt.Errorf("%s:%d: %w", path, i+1, err)
		}
	}
	return nil
}

func (a *access) addToken(line string) error {
	words := strings.Fields(line)
	if len(words) == 1 {
		words = []string{"token", words[0]}
	}
	if len(words) != 2 {
		return errors.New(`want "TOKEN" or "USER TOKEN"`)
	}
	a.tokens[sha256.Sum256([]byte(words[1]))] = words[0]
	return nil
}

func (a *access) addPassword(line string) error {
	user, hash, _ := strings.Cut(line, ":")
	if _, err := bcrypt.Cost([]byte(hash)); err != nil || user == "" {
		return errors.New(`want "USER:BCRYPT-HASH", as from htpasswd -nB USER`)
	}
	a.decoy = []byte(hash)
	a.passwords[user] = a.decoy
	return nil
}

func (a *access) addKey(line string) error {
	key, comment, options, _, err := ssh.ParseAuthorizedKey([]byte(line))
	if err != nil {
		return err
	}
	for _, option := range options {
		// "restrict" and the "no-" options forbid things that this server never
		// does, so they are safe to ignore. Ignoring any other could admit too much.
		if option != "restrict" && !strings.HasPrefix(option, "no-") {
			return fmt.Errorf("the option %s is not supported", option)
		}
	}
	a.keys[string(key.Marshal())] = cmp.Or(comment, ssh.FingerprintSHA256(key))
	return nil
}

func (a *access) keyOwner(_ context.Context, _ string, key ssh.PublicKey) (string, error) {
	if user, ok := a.keys[string(key.Marshal())]; ok {
		return user, nil
	}
	return "", wire.ErrUnauthorized
}

func (a *access) authorize(_ context.Context, req *wire.Request) error {
	if req.HTTP != nil {
		req.User = a.httpUser(req.HTTP)
	}
	o := a.flags
	switch {
	case req.Push && !o.allowPush:
		return fmt.Errorf("%w: this server is read-only; it takes pushes if started with --allow-push", wire.ErrForbidden)
	case req.User != "", !a.hasCredentials, o.anonymousPush, o.anonymousRead && !req.Push:
		return nil
	}
	return wire.ErrUnauthorized
}

// httpUser returns the user whose token or password a request carries, or "".
func (a *access) httpUser(r *http.Request) string {
	user, secret, basic := r.BasicAuth()
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		secret = token
	}
	digest := sha256.Sum256([]byte(secret))
	if owner, ok := a.tokens[digest]; ok {
		return owner
	}
	if !basic || a.decoy == nil { // No password was sent, or the server knows none.
		return ""
	}
	if last, ok := a.verified.Load(user); ok && last == digest {
		return user
	}
	hash, known := a.passwords[user]
	if !known {
		hash = a.decoy
	}
	if bcrypt.CompareHashAndPassword(hash, []byte(secret)) != nil || !known {
		return ""
	}
	a.verified.Store(user, digest)
	return user
}

// loadHostKey reads the server's SSH key, or makes it if there is none.
func loadHostKey(path string) (ssh.Signer, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		if data, err = newHostKey(); err == nil {
			err = vfs.WriteFile(vfs.OS{}, path, data, 0o600)
		}
	}
	if err != nil {
		return nil, err
	}
	key, err := ssh.ParsePrivateKey(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return key, nil
}

func newHostKey() ([]byte, error) {
	_, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	block, err := ssh.MarshalPrivateKey(private, "")
	if err != nil {
		return nil, err
	}
	return pem.EncodeToMemory(block), nil
}
