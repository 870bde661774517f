package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/wire"
)

type serveFlags struct {
	listen, gitListen, sshListen            string
	allowPush, create, bundles, noGC        bool
	tlsCert, tlsKey, hostKey                string
	tokenFile, passwordFile, authorizedKeys string
	anonymousRead, anonymousPush            bool
	reachableOnly                           bool
	baseURL, linkKeyFile                    string
	shutdownTimeout                         time.Duration

	clusterFlags
	cacheSize string
	presign   bool
}

const odbFlagUsage = "keep blobs with the attribute odb=NAME at URL, given as `NAME=URL`"

func (a *app) serveCommand() *cobra.Command {
	var o serveFlags
	cmd := &cobra.Command{
		Use:   "serve [FLAGS] ROOT",
		Short: "Serve the repositories in a directory",
		Long: "Serve the repositories in a directory: ROOT/a/b.git is http://ADDR/a/b.git.\n" +
			"Unless told otherwise it listens on loopback and is read-only.\n" +
			"With --postgres and --packs it is a node of a cluster, and ROOT is only a cache.",
		Example: "  gitkeel serve --allow-push --create --odb media=pebble:data/media data/repos\n" +
			"  gitkeel serve --listen :443 --tls-cert cert.pem --tls-key key.pem --token-file tokens --allow-push /srv/git",
		DisableFlagsInUseLine: true,
		Args:                  between(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := o.check(cmd); err != nil {
				return usageError(cmd, err)
			}
			return a.serve(cmd.Context(), &o, args[0])
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&o.listen, "listen", "127.0.0.1:8080", "serve HTTP on `ADDR`")
	f.StringVar(&o.gitListen, "git-listen", "", "serve git:// on `ADDR`")
	f.StringVar(&o.sshListen, "ssh-listen", "", "serve SSH on `ADDR`")
	f.BoolVar(&o.allowPush, "allow-push", false, "take pushes")
	f.BoolVar(&o.create, "create", false, "make a repository on its first push")
	f.StringArrayVar(&o.odbs, "odb", nil, odbFlagUsage)
	f.BoolVar(&o.bundles, "bundles", false, "offer each repository's main pack as a bundle, so that clones resume")
	f.BoolVar(&o.noGC, "no-gc", false, "do not run gc when packs pile up")
	f.StringVar(&o.tlsCert, "tls-cert", "", "serve HTTPS with the certificates in `FILE`")
	f.StringVar(&o.tlsKey, "tls-key", "", "the `FILE` with the certificate's key")
	f.StringVar(&o.tokenFile, "token-file", "", "admit the tokens in `FILE`, one \"[USER] TOKEN\" a line")
	f.StringVar(&o.passwordFile, "password-file", "", "admit the users in `FILE`, as written by htpasswd -B")
	f.StringVar(&o.authorizedKeys, "authorized-keys", "", "admit the SSH keys in `FILE`")
	f.StringVar(&o.hostKey, "ssh-host-key", "", "the `FILE` with the server's SSH key, made if absent")
	f.BoolVar(&o.anonymousRead, "anonymous-read", false, "let anyone fetch even though there are credentials")
	f.BoolVar(&o.anonymousPush, "anonymous-push", false, "let anyone push, on any address")
	f.BoolVar(&o.reachableOnly, "reachable-only", false, "serve only objects that visible refs reach")
	f.StringVar(&o.baseURL, "base-url", "", "the server's public `URL`, for download links")
	f.StringVar(&o.linkKeyFile, "link-key-file", "", "sign download links with the secret in `FILE`, so they outlive a restart")
	f.DurationVar(&o.shutdownTimeout, "shutdown-timeout", 30*time.Second, "how long requests may run on after a signal")
	f.StringVar(&o.cacheSize, "cache-size", "10g", "keep at most `SIZE` of cached blobs in ROOT, or of packs on a cluster")
	o.add(cmd)
	f.BoolVar(&o.presign, "presign", false, "on a cluster, have clients download bundles and large blobs from S3")
	return cmd
}

func (o *serveFlags) check(cmd *cobra.Command) error {
	if slices.ContainsFunc([]string{"postgres", "packs", "grace", "presign"}, cmd.Flags().Changed) {
		if err := o.clusterFlags.check(); err != nil {
			return err
		}
	}
	switch {
	case (o.create || o.anonymousPush) && !o.allowPush:
		return errors.New("--create and --anonymous-push need --allow-push")
	case (o.tlsCert == "") != (o.tlsKey == ""):
		return errors.New("--tls-cert and --tls-key go together")
	case (o.sshListen == "") != (o.authorizedKeys == "") || (o.sshListen == "") != (o.hostKey == ""):
		return errors.New("--ssh-listen, --ssh-host-key and --authorized-keys go together")
	case o.baseURL != "" && !strings.HasPrefix(o.baseURL, "http://") && !strings.HasPrefix(o.baseURL, "https://"):
		return errors.New("--base-url must start with http:// or https://")
	}
	return nil
}

// cacheBytes returns the value of --cache-size.
func (o *serveFlags) cacheBytes() (int64, error) {
	setting := config.Config{Entries: []config.Entry{{Key: "cache.size", Value: o.cacheSize}}}
	size, err := setting.Int("cache.size", 0)
	if err != nil || size <= 0 {
		return 0, errors.New("--cache-size takes a positive number of bytes, with an optional k, m or g")
	}
	return size, nil
}

func (a *app) serve(ctx context.Context, o *serveFlags, root string) (err error) {
	a.logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	a.opener.Logger = a.logger
	access, err := loadAccess(o)
	if err != nil {
		return err
	}
	metrics := newMetrics()
	server := &wire.Server{Authorize: access.authorize, ReachableOnly: o.reachableOnly, Bundles: o.bundles,
		Links: wire.Links{BaseURL: o.baseURL}, Record: metrics.record, Logger: a.logger}
	if server.Links.Key, err = readLinkKey(o.linkKeyFile); err != nil {
		return err
	}
	endpoints, err := openEndpoints(o, server, access, metrics)
	defer endpoints.close()
	if err != nil {
		return err
	}

	var repos repositories
	if o.postgres == "" {
		repos, err = a.openDir(ctx, o, root)
	} else {
		repos, err = a.openNode(ctx, o, root, &server.Links)
		root = "the cluster"
	}
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, repos.Close()) }()
	server.Repos = repos
	if o.create {
		server.Create = repos.Create
	}
	if err := a.greet(o, root, endpoints); err != nil {
		return err
	}
	return endpoints.run(ctx, o.shutdownTimeout)
}

func readLinkKey(path string) ([]byte, error) {
	if path == "" {
		return nil, nil
	}
	key, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	key = bytes.TrimSpace(key)
	if len(key) < 16 {
		return nil, fmt.Errorf("%s: the secret must have at least 16 bytes", path)
	}
	return key, nil
}

func (a *app) greet(o *serveFlags, root string, endpoints endpoints) error {
	for _, e := range endpoints {
		fmt.Fprintf(a.out, "Serving %s at %s/\n", root, e.url())
	}
	url := endpoints[0].url()
	switch {
	case o.create:
		fmt.Fprintf(a.out, "\nIn any repository, try:\n\n  git push %s/demo.git HEAD\n", url)
	case o.allowPush:
		fmt.Fprintf(a.out, "\nFor a repository NAME.git in there, try:\n\n  git push %s/NAME.git HEAD\n", url)
	default:
		fmt.Fprintf(a.out, "\nIt is read-only. For a repository NAME.git in there, try:\n\n  git clone %s/NAME.git\n", url)
	}
	if len(o.odbs) > 0 {
		name, _, _ := strings.Cut(o.odbs[0], "=")
		fmt.Fprintf(a.out, "\nTo keep large files in %s, commit a .gitattributes such as:\n\n  *.psd odb=%[1]s\n", name)
	}
	return a.out.Flush()
}
