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

	"github.com/gitkeel/gitkeel/external/odburl"
	"github.com/gitkeel/gitkeel/wire"
)

type serveFlags struct {
	listen, gitListen, sshListen            string
	allowPush, create, bundles, noGC        bool
	odbs                                    []string
	tlsCert, tlsKey, hostKey                string
	tokenFile, passwordFile, authorizedKeys string
	anonymousRead, anonymousPush            bool
	reachableOnly                           bool
	baseURL, linkKeyFile                    string
	shutdownTimeout                         time.Duration
}

func (a *app) serveCommand() *cobra.Command {
	var o serveFlags
	cmd := &cobra.Command{
		Use:   "serve [FLAGS] ROOT",
		Short: "Serve the repositories in a directory",
		Long: "Serve the repositories in a directory: ROOT/a/b.git is http://ADDR/a/b.git.\n" +
			"Unless told otherwise it listens on loopback and is read-only.",
		Example: "  gitkeel serve --allow-push --create --odb media=pebble:data/media data/repos\n" +
			"  gitkeel serve --listen :443 --tls-cert cert.pem --tls-key key.pem --token-file tokens --allow-push /srv/git",
		DisableFlagsInUseLine: true,
		Args:                  between(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := o.check(); err != nil {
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
	f.StringArrayVar(&o.odbs, "odb", nil, "keep blobs with the attribute odb=NAME at URL, given as `NAME=URL`")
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
	return cmd
}

func (o *serveFlags) check() error {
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

	opts := &wire.DirOptions{Storage: *a.options(), NoGC: o.noGC}
	if opts.ODBs, err = a.openODBs(ctx, o.odbs); err != nil {
		return err
	}
	if err := os.MkdirAll(root, 0o777); err != nil {
		return err
	}
	dir, err := wire.OpenDir(ctx, root, opts)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dir.Close()) }()
	if server.Repos = dir; o.create {
		server.Create = dir.Create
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
	if key = bytes.TrimSpace(key); err == nil && len(key) < 16 {
		err = fmt.Errorf("%s: the secret must have at least 16 bytes", path)
	}
	return key, err
}

// openODBs opens each store now, so that a mistake shows before the first push.
func (a *app) openODBs(ctx context.Context, specs []string) ([]wire.DirODB, error) {
	var odbs []wire.DirODB
	for _, spec := range specs {
		name, url, ok := strings.Cut(spec, "=")
		if !ok || name == "" || strings.ContainsAny(name, ": \t\n") {
			return nil, errors.New("--odb takes NAME=URL, such as media=pebble:data/media")
		}
		if slices.ContainsFunc(odbs, func(o wire.DirODB) bool { return o.Name == name }) {
			return nil, fmt.Errorf("--odb names %s twice", name)
		}
		url, err := odburl.Abs(url)
		if err == nil {
			_, err = a.opener.Open(ctx, url, "")
		}
		if err != nil {
			return nil, fmt.Errorf("--odb %s: %w", name, err)
		}
		odbs = append(odbs, wire.DirODB{Name: name, URL: url})
	}
	return odbs, nil
}

func (a *app) greet(o *serveFlags, root string, endpoints endpoints) error {
	for _, e := range endpoints {
		fmt.Fprintf(a.out, "Serving %s at %s/\n", root, e.url())
	}
	switch url := endpoints[0].url(); {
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
