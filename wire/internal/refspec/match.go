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
	Pattern bool // It was matched by a pattern or by ":", and not asked for by name.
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
// destination goes where the configured refspecs would put it. MatchPush calls
// resolve for a source that is not the name of a local ref.
func (l List) MatchPush(configured List, local, remote []refs.Ref, resolve func(revision string) (refs.Ref, error)) ([]Match, error) {
	// ":" takes only the branches that no pattern takes, so it goes last.
	if slices.ContainsFunc(l, Spec.meansCommonBranches) {
		last := Spec{Force: slices.Contains(l, Spec{Force: true})}
		l = append(slices.DeleteFunc(slices.Clone(l), Spec.meansCommonBranches), last)
	}
	theirs := indexByName(remote)
	matches, err := l.match(local, func(s Spec, ours map[string]refs.Ref) ([]Match, error) {
		if s.meansCommonBranches() {
			return commonBranches(local, theirs), nil
		}
		m, err := pushSource(s, ours, configured, resolve)
		if err != nil {
			return nil, err
		}
		s.Dst = m.Dst
		m.Dst, err = pushDestination(s, m.Src.Name, theirs)
		return []Match{m}, err
	})
	if err != nil {
		return nil, err
	}

	// A ref goes only where its first pattern says, and no pattern overrides a
	// destination that was given by name.
	namedDst := map[string]bool{}
	for _, m := range matches {
		if !m.Pattern {
			namedDst[m.Dst] = true
		}
	}
	takenByPattern := map[string]bool{}
	matches = slices.DeleteFunc(matches, func(m Match) bool {
		if !m.Pattern {
			return false
		}
		outranked := takenByPattern[m.Src.Name] || namedDst[m.Dst]
		takenByPattern[m.Src.Name] = true
		return outranked
	})

	// Git's manual says that a negative refspec names the source, but in a push git
	// itself compares it with the destination. Both count here.
	matches = slices.DeleteFunc(matches, func(m Match) bool { return l.Excludes(m.Dst) })
	return distinct(matches)
}

// commonBranches matches each local branch that the remote has too.
func commonBranches(local []refs.Ref, theirs map[string]refs.Ref) []Match {
	var matches []Match
	for _, ref := range local {
		if _, both := theirs[ref.Name]; both && strings.HasPrefix(ref.Name, "refs/heads/") {
			matches = append(matches, Match{Src: ref, Dst: ref.Name, Pattern: true})
		}
	}
	return matches
}

// pushSource finds the source of a refspec that is no pattern. The Dst of the
// result may still be a short name, or empty.
func pushSource(s Spec, ours map[string]refs.Ref, configured List, resolve func(string) (refs.Ref, error)) (m Match, err error) {
	m.Dst = s.Dst
	if s.Src == "" {
		return m, nil // A deletion.
	}
	found := lookUpForPush(ours, s.Src)
	if len(found) == 0 || s.Src == "HEAD" {
		m.Src, err = resolve(s.Src)
		return m, err
	}
	if len(found) > 1 && found[0].Name != s.Src {
		return m, fmt.Errorf("%s could be %s or %s", s.Src, found[0].Name, found[1].Name)
	}
	m.Src = found[0]
	if s.Dst != "" {
		return m, nil
	}

	// The configured refspecs may supply the destination. Failing that, a symbolic
	// ref goes to the branch that it points at.
	dst, by, ok := configured.Map(m.Src.Name)
	switch {
	case ok && !s.Force:
		m.Dst = dst
		m.Force = by.Force
	case strings.HasPrefix(m.Src.Target, "refs/heads/"):
		m.Dst = m.Src.Target
	}
	return m, nil
}

// meansCommonBranches reports whether a push's refspec is ":".
func (s Spec) meansCommonBranches() bool { return s.Src == "" && s.Dst == "" }

// lookUpForPush is lookUp, but drops the refs below refs/remotes/ if the name fits
// any other ref.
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
	found := lookUpForPush(remote, s.Dst)
	switch {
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

// match applies each refspec to the sources, and then drops the excluded matches.
// It expands patterns itself, and calls matchOne for every other refspec, with the
// sources by name.
func (l List) match(sources []refs.Ref, matchOne func(Spec, map[string]refs.Ref) ([]Match, error)) ([]Match, error) {
	var matches []Match
	var byName map[string]refs.Ref
	for _, s := range l {
		first := len(matches)
		switch {
		case s.Negative:
			// These are applied at the end.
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
				byName = indexByName(sources)
			}
			more, err := matchOne(s, byName)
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

// distinct drops repeated matches, and fails if two different values have one
// destination. It also checks each destination's name, which a pattern may have
// pieced together from a name that the remote chose.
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

// Stale returns the local refs to prune: those that a pattern would fetch into,
// from a source that the remote no longer has.
func (l List) Stale(local []string, remote []refs.Ref) []string {
	theirs := indexByName(remote)
	return slices.DeleteFunc(slices.Clone(local), func(name string) bool { return !l.isStale(name, theirs) })
}

func (l List) isStale(name string, theirs map[string]refs.Ref) bool {
	fromPattern := false
	for _, s := range l {
		src, ok := s.Unmap(name)
		if !ok {
			continue
		}
		// One source that exists, or is excluded, keeps the ref.
		if len(lookUp(theirs, src)) > 0 || l.Excludes(src) {
			return false
		}
		fromPattern = fromPattern || s.IsPattern()
	}
	return fromPattern
}

func indexByName(list []refs.Ref) map[string]refs.Ref {
	byName := make(map[string]refs.Ref, len(list))
	for _, ref := range list {
		if !ref.ID.IsZero() {
			byName[ref.Name] = ref
		}
	}
	return byName
}

// lookUp returns the refs that a short name can mean, best first.
func lookUp(byName map[string]refs.Ref, name string) (found []refs.Ref) {
	for _, full := range Expand(name) {
		if ref, ok := byName[full]; ok {
			found = append(found, ref)
		}
	}
	return found
}
