package transport

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"
	"golang.org/x/crypto/ssh/knownhosts"
)

// agentKeys returns the keys of the user's agent, if one runs. They can sign until
// ctx ends, which closes the connection to the agent.
func agentKeys(ctx context.Context) []ssh.Signer {
	socket := os.Getenv("SSH_AUTH_SOCK")
	if socket == "" {
		return nil
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		return nil
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	keys, _ := agent.NewClient(conn).Signers()
	return keys
}

// fileKeys returns those of OpenSSH's default keys that need no passphrase.
func fileKeys() []ssh.Signer {
	var keys []ssh.Signer
	for _, name := range userFiles("id_ed25519", "id_ecdsa", "id_rsa") {
		pem, err := os.ReadFile(name)
		if err != nil {
			continue
		}
		if key, err := ssh.ParsePrivateKey(pem); err == nil {
			keys = append(keys, key)
		}
	}
	return keys
}

// userFiles returns the paths of files in ~/.ssh.
func userFiles(names ...string) (paths []string) {
	if home, err := os.UserHomeDir(); err == nil {
		for _, name := range names {
			paths = append(paths, filepath.Join(home, ".ssh", name))
		}
	}
	return paths
}

// useKnownHosts makes config accept only a host key that OpenSSH's files list.
func useKnownHosts(config *ssh.ClientConfig, address string) error {
	files := slices.DeleteFunc(append(userFiles("known_hosts"), "/etc/ssh/ssh_known_hosts"), func(name string) bool {
		_, err := os.Stat(name)
		return err != nil
	})
	check, err := knownhosts.New(files...)
	if err != nil {
		return err
	}
	config.HostKeyCallback = func(host string, remote net.Addr, key ssh.PublicKey) error {
		err := check(host, remote, key)
		if unlisted, ok := errors.AsType[*knownhosts.KeyError](err); ok {
			if len(unlisted.Want) == 0 {
				return fmt.Errorf("the host key %s is not in known_hosts; connect once with ssh to check and add it: %w", ssh.FingerprintSHA256(key), err)
			}
			return fmt.Errorf("the host key %s differs from the one at %s:%d: %w", ssh.FingerprintSHA256(key), unlisted.Want[0].Filename, unlisted.Want[0].Line, err)
		}
		return err
	}
	if config.HostKeyAlgorithms == nil {
		config.HostKeyAlgorithms = preferListedAlgorithms(check, address)
	}
	return nil
}

// preferListedAlgorithms orders the host key algorithms so that a host with several
// keys shows one that is in known_hosts. Package knownhosts tells which keys it has
// for a host only in the error for a wrong key, so this offers it one.
func preferListedAlgorithms(check ssh.HostKeyCallback, address string) []string {
	wrong, _ := ssh.NewPublicKey(make(ed25519.PublicKey, ed25519.PublicKeySize))
	listed, ok := errors.AsType[*knownhosts.KeyError](check(address, &net.TCPAddr{}, wrong))
	if !ok || len(listed.Want) == 0 {
		return nil
	}
	var algorithms []string
	for _, known := range listed.Want {
		if kind := known.Key.Type(); kind == ssh.KeyAlgoRSA {
			algorithms = append(algorithms, ssh.KeyAlgoRSASHA512, ssh.KeyAlgoRSASHA256)
		} else {
			algorithms = append(algorithms, kind)
		}
	}
	return append(algorithms, ssh.SupportedAlgorithms().HostKeys...)
}
