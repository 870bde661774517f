// Package refspec reads git's refspecs and maps ref names through them.
//
// A refspec such as "+refs/heads/*:refs/remotes/origin/*" says which refs to read,
// the sources, and which to write, the destinations. In a fetch the sources are the
// remote's refs, and in a push they are ours. A "+" allows a move that is no
// fast-forward, and a refspec that starts with "^" excludes sources.
//
// [ParseFetch] and [ParsePush] give a [List]. [List.MatchFetch] and [List.MatchPush]
// apply one to the refs that exist, with git's rules for short names, and return a
// [Match] for each ref to transfer.
package refspec

import (
	"fmt"
	"strings"

	"github.com/gitkeel/gitkeel/refs"
)

// Spec is "[+]SRC[:DST]" or "^SRC". A pattern has one "*" on each side, which
// stands for any text, slashes included.
type Spec struct {
	Src, Dst string
	Force    bool
	Negative bool
}

// List is the refspecs of one fetch or push.
type List []Spec

// ParseFetch reads refspecs whose sources are the remote's refs or object ids.
func ParseFetch(specs ...string) (List, error) { return parseAll(specs, false) }

// ParsePush reads refspecs whose sources are local revisions. An empty source
// deletes, and ":" stands for the branches that both sides have.
func ParsePush(specs ...string) (List, error) { return parseAll(specs, true) }

func parseAll(specs []string, push bool) (List, error) {
	list := make(List, len(specs))
	for i, text := range specs {
		s, problem := parse(text, push)
		if problem != "" {
			return nil, fmt.Errorf("bad refspec %q: %s", text, problem)
		}
		if !push {
			s.Dst = qualify(s.Dst)
		}
		list[i] = s
	}
	return list, nil
}

func parse(text string, push bool) (s Spec, problem string) {
	text, s.Negative = strings.CutPrefix(text, "^")
	if !s.Negative {
		text, s.Force = strings.CutPrefix(text, "+")
	}
	s.Src = text
	colon := strings.LastIndexByte(text, ':') // A revision may hold colons.
	if colon >= 0 {
		s.Src, s.Dst = text[:colon], text[colon+1:]
	}
	if s.Src == "@" || s.Src == "" && !push && !s.Negative {
		s.Src = "HEAD"
	}
	// A push's source need not be a ref's name if the refspec has a destination.
	isRevision := push && !s.Negative && !s.IsPattern() && (s.Dst != "" || colon == 0)
	stars := strings.Count(s.Src, "*")
	switch {
	case s.Negative && colon >= 0:
		problem = "a negative refspec has no destination"
	case stars > 1, s.Dst != "" && strings.Count(s.Dst, "*") != stars:
		problem = `a pattern has exactly one "*" on each side`
	case stars == 1 && s.Dst == "" && !push && !s.Negative:
		problem = "a pattern needs a destination"
	case !isRevision && !validName(s.Src):
		problem = "the source is not a ref name"
	case s.Dst != "" && !validName(s.Dst), push && colon > 0 && s.Dst == "":
		problem = "the destination is not a ref name"
	}
	return s, problem
}

func validName(name string) bool {
	return refs.CheckName("refs/"+strings.Replace(name, "*", "x", 1)) == nil
}

// IsPattern reports whether the source has a "*".
func (s Spec) IsPattern() bool { return strings.Contains(s.Src, "*") }

// Map returns the destination of a source's full name.
func (s Spec) Map(name string) (string, bool) {
	dst, ok := translate(name, s.Src, s.Dst)
	return dst, ok && !s.Negative
}

// Unmap returns the source that a destination comes from.
func (s Spec) Unmap(name string) (string, bool) {
	src, ok := translate(name, s.Dst, s.Src)
	return src, ok && !s.Negative
}

// translate matches a name against from, and returns to. In a pattern, the "*" of
// to is replaced with the text that the "*" of from stood for.
func translate(name, from, to string) (string, bool) {
	prefix, suffix, isPattern := strings.Cut(from, "*")
	if !isPattern {
		return to, name == from
	}
	middle, hasPrefix := strings.CutPrefix(name, prefix)
	middle, hasSuffix := strings.CutSuffix(middle, suffix)
	if !hasPrefix || !hasSuffix {
		return "", false
	}
	return strings.Replace(to, "*", middle, 1), true
}

// Excludes reports whether a negative refspec names the source.
func (l List) Excludes(name string) bool {
	for _, s := range l {
		if s.Negative {
			if _, ok := translate(name, s.Src, ""); ok {
				return true
			}
		}
	}
	return false
}

// Map returns the first destination that the list gives a source, and the refspec
// that gives it. An excluded source has none.
func (l List) Map(name string) (dst string, by Spec, ok bool) {
	for _, s := range l {
		if dst, ok := s.Map(name); ok && dst != "" && !l.Excludes(name) {
			return dst, s, true
		}
	}
	return "", Spec{}, false
}

// Prefixes returns prefixes to list the remote's refs by. Every ref that the list
// can match starts with one of them.
func (l List) Prefixes() []string {
	var prefixes []string
	for _, s := range l {
		if s.Negative {
			continue
		}
		if prefix, _, isPattern := strings.Cut(s.Src, "*"); isPattern {
			prefixes = append(prefixes, prefix)
		} else {
			prefixes = append(prefixes, Expand(s.Src)...)
		}
	}
	return prefixes
}

// Expand returns the full names that a short one may stand for, best first.
func Expand(name string) []string {
	return []string{name, "refs/" + name, "refs/tags/" + name, "refs/heads/" + name, "refs/remotes/" + name, "refs/remotes/" + name + "/HEAD"}
}

// qualify returns the full name of a fetch's destination. A short one is a
// branch unless it starts with the name of another kind.
func qualify(dst string) string {
	kind, _, nested := strings.Cut(dst, "/")
	switch {
	case dst == "" || nested && kind == "refs":
		return dst
	case nested && (kind == "heads" || kind == "tags" || kind == "remotes"):
		return "refs/" + dst
	}
	return "refs/heads/" + dst
}
