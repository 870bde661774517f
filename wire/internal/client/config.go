package client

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

// DefaultRemote is the remote that a clone records, and that an empty name means.
const DefaultRemote = "origin"

// RemoteConfig is what a repository's config says about talking to one remote.
type RemoteConfig struct {
	URL, PushURL string
	Fetch        refspec.List // From remote.NAME.fetch.
	Push         []string     // From remote.NAME.push.
	Prune        bool
	TagOpt       string // "--tags", "--no-tags" or empty.

	Promisor     bool   // The remote will send on demand what its packs leave out.
	Filter       string // What a promisor is asked to leave out.
	PartialClone bool   // This remote or another one is a promisor.

	Fsck         bool     // Objects that arrive get fsck's checks.
	URIProtocols []string // The schemes over which offered packs may be downloaded.
}

// LoadRemote reads the settings for a remote. It takes the name of a configured
// remote, an address, or "" for [DefaultRemote].
func LoadRemote(ctx context.Context, repo *storage.Repository, nameOrURL string) (*RemoteConfig, error) {
	cfg, err := repo.Config(ctx)
	if err != nil {
		return nil, err
	}
	var malformed []error // All bad values are reported together.
	text := func(key string) string {
		value, _ := cfg.Get(key)
		return value
	}
	flag := func(key string, fallback bool) bool {
		value, err := cfg.Bool(key, fallback)
		malformed = append(malformed, err)
		return value
	}
	isPromisor := func(name string) bool {
		return flag("remote."+name+".promisor", text("extensions.partialClone") == name)
	}

	// These settings hold for every remote, even one that is given by its address.
	r := &RemoteConfig{
		URL:          nameOrURL,
		PushURL:      nameOrURL,
		Prune:        flag("fetch.prune", false),
		Fsck:         flag("fetch.fsckObjects", flag("transfer.fsckObjects", false)),
		URIProtocols: httpSchemes(text("fetch.uriProtocols")),
		PartialClone: slices.ContainsFunc(cfg.Subsections("remote"), isPromisor),
	}

	name := cmp.Or(nameOrURL, DefaultRemote)
	section := "remote." + name + "."
	urls := cfg.All(section + "url")
	if len(urls) == 0 {
		if nameOrURL == "" {
			return nil, fmt.Errorf("no remote was named, and %surl is not set", section)
		}
		return r, errors.Join(malformed...)
	}
	r.URL = resolveRelative(repo, urls[0])
	r.PushURL = r.URL
	if pushURLs := cfg.All(section + "pushurl"); len(pushURLs) > 0 {
		r.PushURL = resolveRelative(repo, pushURLs[0])
	}
	r.Push = cfg.All(section + "push")
	r.TagOpt = text(section + "tagOpt")
	r.Prune = flag(section+"prune", r.Prune)
	r.Promisor = isPromisor(name)
	if r.Promisor {
		r.Filter = text(section + "partialCloneFilter")
	}
	r.Fetch, err = refspec.ParseFetch(cfg.All(section + "fetch")...)
	malformed = append(malformed, err)
	return r, errors.Join(malformed...)
}

// httpSchemes picks "http" and "https" from a list with commas. The client can
// download over no other scheme.
func httpSchemes(list string) []string {
	var schemes []string
	for scheme := range strings.SplitSeq(list, ",") {
		scheme = strings.TrimSpace(scheme)
		if scheme == "http" || scheme == "https" {
			schemes = append(schemes, scheme)
		}
	}
	return schemes
}

// resolveRelative makes a relative path from the config start at the repository,
// and not at the process's working directory. Other addresses stay as they are.
func resolveRelative(repo *storage.Repository, address string) string {
	if strings.Contains(address, ":") || filepath.IsAbs(address) {
		return address
	}
	return filepath.Join(cmp.Or(repo.WorkTree(), repo.Dir()), address)
}
