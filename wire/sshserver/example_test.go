package sshserver_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"fmt"
	"log"
	"net"

	"golang.org/x/crypto/ssh"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
	"github.com/gitkeel/gitkeel/wire/sshserver"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func newKey() ssh.Signer {
	_, private, err := ed25519.GenerateKey(nil)
	return must(ssh.NewSignerFromKey(must(private, err)))
}

func Example() {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	repo := must(storage.InitMemory(ctx, nil))
	defer repo.Close()
	hostKey, userKey := newKey(), newKey()

	server := &sshserver.Server{
		Git:      &wire.Server{Repos: wire.Single(repo)},
		HostKeys: []ssh.Signer{hostKey},
		Authenticate: func(_ context.Context, _ string, key ssh.PublicKey) (string, error) {
			if bytes.Equal(key.Marshal(), userKey.PublicKey().Marshal()) {
				return "owner", nil
			}
			return "", wire.ErrUnauthorized
		},
	}
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { _ = server.Serve(ctx, l) }()

	client := must(ssh.Dial("tcp", l.Addr().String(), &ssh.ClientConfig{
		Auth: []ssh.AuthMethod{ssh.PublicKeys(userKey)}, HostKeyCallback: ssh.FixedHostKey(hostKey.PublicKey()),
	}))
	defer client.Close()
	reply, _ := must(client.NewSession()).Output("git-receive-pack 'app.git'")
	fmt.Printf("%s", reply[4:])
	// Output: ERR access denied: this server is read-only
}
