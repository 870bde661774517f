package odb

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/internal/config"
)

// Transfer says whether a pack for a peer holds an ODB's blobs.
type Transfer uint8

// The values of odb.NAME.transfer.
const (
	Auto   Transfer = iota // The pack holds them, unless the peer has the ODB or takes URIs.
	Omit                   // The pack never holds them.
	Inline                 // The pack always holds them.
)

// KeepLocal is the CacheSize that keeps downloads as loose objects, without a bound.
// It applies when odb.NAME.cacheSize is unset.
const KeepLocal = -1

const defaultTimeout = 5 * time.Minute

// Policy is the odb.NAME.* section of the config.
type Policy struct {
	Name string

	// These say where the objects are. At most one of URL, Process and Script is set.
	URL       string
	Namespace string // The repository's part of the store at URL.
	Process   string // The command of a helper that keeps running: subprocessCommand.
	Script    string // The command of a helper that runs for each request: scriptCommand.
	Hook      bool   // Process is a program's path, not a shell command.
	Processes int    // How many helper processes may run at once.

	CacheSize int64 // The bytes of the bounded cache, or 0 for no cache, or KeepLocal.
	Required  bool  // A failed put fails the write, instead of leaving the blob local.
	MinSize   int64 // Blobs of at least this size are routed here. With 0, only the attribute routes.
	Transfer  Transfer
	Timeout   time.Duration // How long a call may make no progress. 0 means no limit.
}

// Source returns the URL or command, or "" if the config names neither.
func (p *Policy) Source() string { return p.URL + p.Process + p.Script }

// ReadPolicy reads one ODB's keys.
func ReadPolicy(c *config.Config, name string) (Policy, error) {
	k := keys{config: c, prefix: "odb." + name + "."}
	p := Policy{
		Name:      name,
		URL:       k.text("url"),
		Namespace: k.text("namespace"),
		Process:   k.text("subprocessCommand"),
		Script:    k.text("scriptCommand"),
		Processes: int(k.number("processes", 1, 1)),
		CacheSize: k.number("cacheSize", KeepLocal, 0),
		MinSize:   k.number("minSize", 0, 0),
		Transfer:  k.transfer("transfer"),
		Timeout:   k.duration("timeout", defaultTimeout),
	}
	var err error
	p.Required, err = c.Bool(k.prefix+"required", false)
	// Source joins the three, so it is longer than each only if several are set.
	if len(p.Source()) > max(len(p.URL), len(p.Process), len(p.Script)) {
		k.err = errors.Join(k.err, fmt.Errorf("odb %s: set only one of url, subprocessCommand and scriptCommand", name))
	}
	return p, errors.Join(k.err, err)
}

// keys reads the keys of one section and collects what is wrong with them.
type keys struct {
	config *config.Config
	prefix string
	err    error
}

func (k *keys) text(key string) string {
	value, _ := k.config.Get(k.prefix + key)
	return value
}

// reject records that a key has a bad value, and what is wanted instead.
func (k *keys) reject(key, want string) {
	k.err = errors.Join(k.err, fmt.Errorf("%s%s is %q: want %s", k.prefix, key, k.text(key), want))
}

// number reads an integer that must not be below least. It returns unset if the key
// is absent.
func (k *keys) number(key string, unset, least int64) int64 {
	if _, ok := k.config.Get(k.prefix + key); !ok {
		return unset
	}
	n, err := k.config.Int(k.prefix+key, unset)
	if err != nil || n < least {
		k.reject(key, fmt.Sprintf("a number from %d up, with an optional k, m or g", least))
	}
	return n
}

func (k *keys) transfer(key string) Transfer {
	switch strings.ToLower(k.text(key)) {
	case "omit":
		return Omit
	case "inline":
		return Inline
	case "auto", "":
	default:
		k.reject(key, "auto, omit or inline")
	}
	return Auto
}

// duration reads Go's syntax. A plain number is seconds, as in git's own keys.
func (k *keys) duration(key string, unset time.Duration) time.Duration {
	text := k.text(key)
	if text == "" {
		return unset
	}
	if _, err := strconv.Atoi(text); err == nil {
		text += "s"
	}
	d, err := time.ParseDuration(text)
	if err != nil || d < 0 {
		k.reject(key, "a duration such as 30s")
	}
	return d
}
