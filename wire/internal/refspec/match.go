package refspec

import (
	"fmt"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

// Match is one ref to fetch or push.
type Match struct {
	Src     refs.Ref // Has no Name if it was given by id or revision, and no ID if it deletes.
	Dst     string   // Empty if a fetch stores no ref.
	Force   bool
	Pattern bool // Nobody asked for it by name.
}

// MatchFetch applies refspecs to the remote's refs.
func (l List) MatchFetch(remote []refs.Ref, f object.Format) ([]Match, error) {
	matches, err := l.match(remote, func(s Spec, byName map[string]refs.Ref) ([]Match, error) {
		if id, err := f.ParseID(s.Src); err == nil && !id.IsZero() {
			return []Match{{Src: refs.Ref{ID: id}, Dst: s.Dst}}, nil
		}
		if found := lookUp(byName, s.Src); len(found) > 0 {
			return []Match{{Src: found[0], Dst: s.Dst}}, nil
		}
		return nil, fmt.Errorf("the remote has no %s: %w", s.Src, refs.ErrNotFound)
	})
	if err != nil {
		return nil, err
	}
	return distinct(matches)
}

// MatchPush applies refspecs to the local refs. A ref that is given without a
// destination goes where the configured ones would put it. Resolve finds a
// source that is not the name of a ref.
func (l List) MatchPush(configured List, local, remote []refs.Ref, resolve func(revision string) (refs.Ref, error)) ([]Match, error) {
	theirs := index(remote)
	if slices.ContainsFunc(l, Spec.isMatching) { // It takes only what no pattern does.
		last := Spec{Force: slices.Contains(l, Spec{Force: true})}
		l = append(slices.DeleteFunc(slices.Clone(l), Spec.isMatching), last)
	}
	matches, err := l.match(local, func(s Spec, ours map[string]refs.Ref) (matches []Match, err error) {
		if s.isMatching() {
			for _, ref := range local {
				if _, both := theirs[ref.Name]; both && strings.HasPrefix(ref.Name, "refs/heads/") {
					matches = append(matches, Match{Src: ref, Dst: ref.Name, Pattern: true})
				}
			}
			return matches, nil
		}
		var m Match
		switch found := lookUpForPush(ours, s.Src); {
		case s.Src == "":
		case len(found) == 0 || s.Src == "HEAD":
			m.Src, err = resolve(s.Src)
		case len(found) > 1 && found[0].Name != s.Src:
			err = fmt.Errorf("%s could be %s or %s", s.Src, found[0].Name, found[1].Name)
		default:
			m.Src = found[0]
			if dst, by, ok := configured.Map(m.Src.Name); ok && s.Dst == "" && !s.Force {
				s.Dst, m.Force = dst, by.Force
			} else if s.Dst == "" && strings.HasPrefix(m.Src.Target, "refs/heads/") {
				s.Dst = m.Src.Target
			}
		}
		if err == nil {
			m.Dst, err = pushDestination(s, m.Src.Name, theirs)
		}
		return []Match{m}, err
	})
	if err != nil {
		return nil, err
	}
	// A ref goes only where its first pattern says, and no pattern overrides a
	// destination that was given by name.
	taken, named := map[string]bool{}, map[string]bool{}
	for _, m := range matches {
		named[m.Dst] = named[m.Dst] || !m.Pattern
	}
	return distinct(slices.DeleteFunc(matches, func(m Match) bool {
		again := m.Pattern && (taken[m.Src.Name] || named[m.Dst])
		taken[m.Src.Name] = taken[m.Src.Name] || m.Pattern
		// Git's manual has a negative refspec name the source, and git itself the destination.
		return again || l.Excludes(m.Dst)
	}))
}

// isMatching reports whether a push's refspec is ":".
func (s Spec) isMatching() bool { return s.Src == "" && s.Dst == "" }

// lookUpForPush is lookUp, but a remote-tracking ref yields to any other.
func lookUpForPush(byName map[string]refs.Ref, name string) []refs.Ref {
	found := lookUp(byName, name)
	if i := slices.IndexFunc(found, func(r refs.Ref) bool { return strings.HasPrefix(r.Name, "refs/remotes/") }); i > 0 {
		return found[:i]
	}
	return found
}

// pushDestination completes a short name from the remote's refs, or else from
// the kind of the source.
func pushDestination(s Spec, src string, remote map[string]refs.Ref) (string, error) {
	if s.Dst == "" && src != "" {
		return src, nil
	}
	switch found := lookUpForPush(remote, s.Dst); {
	case strings.HasPrefix(s.Dst, "refs/"):
		return s.Dst, nil
	case len(found) == 1:
		return found[0].Name, nil
	case len(found) > 1:
		return "", fmt.Errorf("%s could be the remote's %s or %s", s.Dst, found[0].Name, found[1].Name)
	case s.Src == "":
		return "", fmt.Errorf("the remote has no %s to delete: %w", s.Dst, refs.ErrNotFound)
	}
	for _, kind := range []string{"refs/heads/", "refs/tags/"} {
		if strings.HasPrefix(src, kind) {
			return kind + s.Dst, nil
		}
	}
	return "", fmt.Errorf("%s is not a branch or a tag, so its destination needs a full name, such as refs/heads/NAME", s.Src)
}

// match expands patterns itself and leaves the other refspecs to single.
func (l List) match(sources []refs.Ref, single func(Spec, map[string]refs.Ref) ([]Match, error)) ([]Match, error) {
	var matches []Match
	var byName map[string]refs.Ref
	for _, s := range l {
		first := len(matches)
		switch {
		case s.Negative:
		case s.IsPattern():
			if s.Dst == "" {
				s.Dst = s.Src
			}
			for _, ref := range sources {
				if dst, ok := s.Map(ref.Name); ok && !ref.ID.IsZero() {
					matches = append(matches, Match{Src: ref, Dst: dst, Pattern: true})
				}
			}
		default:
			if byName == nil {
				byName = index(sources)
			}
			more, err := single(s, byName)
			if err != nil {
				return nil, err
			}
			matches = append(matches, more...)
		}
		for i := first; i < len(matches); i++ {
			matches[i].Force = matches[i].Force || s.Force
		}
	}
	return slices.DeleteFunc(matches, func(m Match) bool { return l.Excludes(m.Src.Name) }), nil
}

// distinct drops repeats, and checks each destination, which a pattern may have
// pieced together from a name of the remote's.
func distinct(matches []Match) ([]Match, error) {
	kept, taken := matches[:0], make(map[string]int, len(matches))
	for _, m := range matches {
		if i, ok := taken[m.Dst]; ok {
			if other := kept[i].Src; other.ID != m.Src.ID {
				return nil, fmt.Errorf("%s cannot be both %q and %q", m.Dst, other.Name, m.Src.Name)
			}
			continue
		}
		if m.Dst != "" {
			if !strings.HasPrefix(m.Dst, "refs/") || refs.CheckName(m.Dst) != nil {
				return nil, fmt.Errorf("%w %q as a destination", refs.ErrInvalidName, m.Dst)
			}
			taken[m.Dst] = len(kept)
		}
		kept = append(kept, m)
	}
	return kept, nil
}

// Stale returns those of the local names that a pattern would fetch into, from
// sources that the remote no longer has.
func (l List) Stale(local []string, remote []refs.Ref) []string {
	theirs := index(remote)
	return slices.DeleteFunc(slices.Clone(local), func(name string) bool {
		stale := false
		for _, s := range l {
			src, ok := s.Unmap(name)
			if !ok {
				continue
			}
			if len(lookUp(theirs, src)) > 0 || l.Excludes(src) {
				return true
			}
			stale = stale || s.IsPattern()
		}
		return !stale
	})
}

func index(list []refs.Ref) map[string]refs.Ref {
	byName := make(map[string]refs.Ref, len(list))
	for _, ref := range list {
		if !ref.ID.IsZero() {
			byName[ref.Name] = ref
		}
	}
	return byName
}

func lookUp(byName map[string]refs.Ref, name string) (found []refs.Ref) {
	for _, full := range Expand(name) {
		if ref, ok := byName[full]; ok {
			found = append(found, ref)
		}
	}
	return found
}
