package reach

import (
	"fmt"

	"github.com/gitkeel/gitkeel/object"
)

// tips are the distinct objects that a walk starts from, by type.
type tips struct{ commits, trees, blobs, tags, absent []int }

// peel sorts objects by type. It follows each tag to its end, and adds every
// object on the way.
func (s *space) peel(ids []object.ID, how need) (t tips, err error) {
	seen := make(map[int]bool, len(ids))
	for _, id := range ids {
		for n := s.number(id); !seen[n]; {
			seen[n] = true
			n, err = s.addTip(&t, n, how)
			if err != nil {
				return tips{}, err
			}
		}
	}
	return t, nil
}

// addTip adds an object to the list for its type. It returns the object to go on
// with: a tag's target, or else n itself, which peel has already seen.
func (s *space) addTip(t *tips, n int, how need) (next int, err error) {
	if err := s.ctx.Err(); err != nil {
		return 0, err
	}
	typ, err := s.typeOf(n, how)
	switch {
	case s.isHarmlessAbsence(err, how):
		t.absent = append(t.absent, n)
	case err != nil:
		return 0, err
	case typ == object.TypeCommit:
		t.commits = append(t.commits, n)
	case typ == object.TypeTree:
		t.trees = append(t.trees, n)
	case typ == object.TypeBlob:
		t.blobs = append(t.blobs, n)
	default:
		t.tags = append(t.tags, n)
		return s.tagTarget(n, how)
	}
	return n, nil
}

func (s *space) tagTarget(n int, how need) (int, error) {
	data, err := s.read(n, object.TypeTag, how)
	if err != nil {
		return 0, err
	}
	tag, err := object.ParseTag(s.Format, data)
	if err != nil {
		return 0, fmt.Errorf("tag %s: %w", s.id(n), err)
	}
	return s.number(tag.Target), nil
}
