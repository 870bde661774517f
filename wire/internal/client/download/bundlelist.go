package download

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strconv"

	"github.com/gitkeel/gitkeel/internal/config"
)

// BundleList is a set of bundles, or of further lists.
type BundleList struct {
	URLs []*url.URL
	Any  bool // One of them is enough.

	// NewestFirst means that URLs are in falling order of creation token, so
	// the first one, with those that it builds on, is enough.
	NewestFirst bool
}

// ParseBundleList reads bundle.* settings. It resolves URIs against base, and
// leaves out those that are not HTTP or HTTPS, or are for partial clones.
func ParseBundleList(c *config.Config, base *url.URL) (*BundleList, error) {
	ids := c.Subsections("bundle")
	if len(ids) == 0 {
		return &BundleList{}, nil
	}
	if version, _ := c.Get("bundle.version"); version != "1" {
		return nil, fmt.Errorf("unknown bundle.version %.20q", version)
	}
	mode, _ := c.Get("bundle.mode")
	if mode != "all" && mode != "any" {
		return nil, fmt.Errorf("unknown bundle.mode %.20q", mode)
	}
	if len(ids) > MaxBundles {
		return nil, fmt.Errorf("the list has more than %d bundles", MaxBundles)
	}
	heuristic, _ := c.Get("bundle.heuristic")
	list := &BundleList{Any: mode == "any", NewestFirst: heuristic == "creationToken"}
	tokens := make(map[*url.URL]uint64)
	for _, id := range ids {
		get := func(name string) string {
			value, _ := c.Get("bundle." + id + "." + name)
			return value
		}
		u, err := base.Parse(get("uri"))
		if err != nil || get("uri") == "" || get("filter") != "" || u.Scheme != "http" && u.Scheme != "https" {
			continue
		}
		list.URLs = append(list.URLs, u)
		tokens[u], err = strconv.ParseUint(get("creationToken"), 10, 64)
		if err != nil {
			list.NewestFirst = false
		}
	}
	if list.NewestFirst {
		slices.SortStableFunc(list.URLs, func(a, b *url.URL) int { return cmp.Compare(tokens[b], tokens[a]) })
	}
	return list, nil
}

// MaxBundles bounds a list, and the requests that one clone makes for bundles and lists.
const MaxBundles = 1000
