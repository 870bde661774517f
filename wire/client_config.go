package wire

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/refspec"
)

const defaultRemote = "origin"

// remoteConfig is what a repository's config says about talking to one remote.
type remoteConfig struct {
	url, pushURL string
	fetch        refspec.List
	push         []string
	prune        bool
	tags         string // The value of tagOpt.

	promisor bool
	filter   string
	partial  bool // This remote or another is a promisor.

	fsck         bool
	uriProtocols []string
}

// loadRemote takes the name of a configured remote, or else an address.
func loadRemote(ctx context.Context, repo *storage.Repository, nameOrURL string) (*remoteConfig, error) {
	cfg, err := repo.Config(ctx)
	if err != nil {
		return nil, err
	}
	var errs []error
	get := func(key string) string {
		value, _ := cfg.Get(key)
		return value
	}
	flag := func(key string, def bool) bool {
		value, err := cfg.Bool(key, def)
		errs = append(errs, err)
		return value
	}
	r := &remoteConfig{
		url:     nameOrURL,
		pushURL: nameOrURL,
		prune:   flag("fetch.prune", false),
		fsck:    flag("fetch.fsckObjects", flag("transfer.fsckObjects", false)),
	}
	for scheme := range strings.SplitSeq(get("fetch.uriProtocols"), ",") {
		if scheme = strings.TrimSpace(scheme); scheme == "http" || scheme == "https" {
			r.uriProtocols = append(r.uriProtocols, scheme)
		}
	}
	isPromisor := func(name string) bool {
		return flag("remote."+name+".promisor", get("extensions.partialClone") == name)
	}
	r.partial = slices.ContainsFunc(cfg.Subsections("remote"), isPromisor)
	name := cmp.Or(nameOrURL, defaultRemote)
	section := "remote." + name + "."
	urls := cfg.All(section + "url")
	if len(urls) == 0 {
		if nameOrURL == "" {
			return nil, fmt.Errorf("no remote was named, and %surl is not set", section)
		}
		return r, errors.Join(errs...)
	}
	r.url = anchor(repo, urls[0])
	r.pushURL = anchor(repo, append(cfg.All(section+"pushurl"), urls...)[0])
	r.push, r.tags = cfg.All(section+"push"), get(section+"tagOpt")
	r.prune = flag(section+"prune", r.prune)
	if r.promisor = isPromisor(name); r.promisor {
		r.filter = get(section + "partialCloneFilter")
	}
	r.fetch, err = refspec.ParseFetch(cfg.All(section + "fetch")...)
	return r, errors.Join(append(errs, err)...)
}

// anchor makes a configured relative path start at the repository.
func anchor(repo *storage.Repository, address string) string {
	if strings.Contains(address, ":") || filepath.IsAbs(address) {
		return address
	}
	return filepath.Join(cmp.Or(repo.WorkTree(), repo.Dir()), address)
}
