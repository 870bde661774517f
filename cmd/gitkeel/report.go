package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/gitkeel/gitkeel/wire"
)

// report prints the results of a fetch or a push in git's layout.
type report struct {
	heading     string
	push, quiet bool
}

// print prints a line for each ref that moved or was refused, and returns the
// command's error. After a refusal that is only an exit status, since the lines
// have given the reason.
func (p report) print(results []wire.RefResult, err error) error {
	refused := slices.ContainsFunc(results, func(r wire.RefResult) bool { return r.Err != nil })
	results = slices.DeleteFunc(results, func(r wire.RefResult) bool { return r.Err == nil && (p.quiet || r.Old == r.New) })
	if len(results) > 0 {
		fmt.Fprintln(os.Stderr, p.heading)
	} else if p.push && !p.quiet && err == nil {
		fmt.Fprintln(os.Stderr, "Everything up-to-date")
	}
	for _, r := range results {
		fmt.Fprintln(os.Stderr, p.line(r))
	}
	if p.push && errors.Is(err, wire.ErrNotFastForward) {
		fmt.Fprintln(os.Stderr, "hint: fetch and build on what the remote has, or overwrite it with --force")
	}
	if refused {
		return exitStatus(1)
	}
	return err
}

func (p report) line(r wire.RefResult) string {
	old, next := r.Old.String()[:7], r.New.String()[:7]
	mark, summary, note := ' ', old+".."+next, ""
	rejected, byRemote := errors.AsType[*wire.RejectedError](r.Err)
	switch {
	case byRemote:
		mark, summary, note = '!', "[remote rejected]", " ("+rejected.Reason+")"
	case r.Err != nil:
		mark, summary, note = '!', "[rejected]", " ("+r.Err.Error()+")"
	case r.Name == "":
		return fmt.Sprintf(" * %-17s %s", next, shortRef(r.Source))
	case r.New.IsZero():
		mark, summary = '-', "[deleted]"
	case r.Old.IsZero() && strings.HasPrefix(r.Name, "refs/tags/"):
		mark, summary = '*', "[new tag]"
	case r.Old.IsZero() && (strings.HasPrefix(r.Name, "refs/heads/") || !p.push && strings.HasPrefix(r.Source, "refs/heads/")):
		mark, summary = '*', "[new branch]"
	case r.Old.IsZero():
		mark, summary = '*', "[new ref]"
	case r.Forced:
		mark, summary, note = '+', old+"..."+next, " (forced update)"
	}
	names := shortRef(r.Name)
	if !r.New.IsZero() {
		names = cmp.Or(shortRef(r.Source), next) + " -> " + names
	}
	return fmt.Sprintf(" %c %-17s %s%s", mark, summary, names, note)
}

func shortRef(name string) string {
	for _, kind := range []string{"refs/heads/", "refs/tags/", "refs/remotes/"} {
		if short, ok := strings.CutPrefix(name, kind); ok {
			return printableRef(short)
		}
	}
	return printableRef(name)
}

// printableRef quotes a name that holds control characters. Even a valid ref
// name can hold some that would steer a terminal.
func printableRef(name string) string {
	if strings.ContainsFunc(name, func(r rune) bool { return unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) }) {
		return strconv.Quote(name)
	}
	return name
}

// remoteURL returns the address of a configured remote. It tries each of keys
// and then "url". A name that is no configured remote is returned as it is,
// being an address already.
func remoteURL(c settings, name string, keys ...string) string {
	for _, key := range append(keys, "url") {
		if urls := c.All("remote." + cmp.Or(name, "origin") + "." + key); len(urls) > 0 {
			return urls[0]
		}
	}
	return name
}

// shownRemote is remoteURL without credentials.
func shownRemote(c settings, name string, keys ...string) string {
	return regexp.MustCompile(`://[^/]*@`).ReplaceAllString(remoteURL(c, name, keys...), "://")
}
