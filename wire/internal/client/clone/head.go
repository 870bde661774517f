package clone

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

// plannedHead is what a clone's HEAD is to be.
type plannedHead struct {
	ref string    // The full name of a branch or a tag, or empty.
	id  object.ID // Zero if HEAD is unborn.
}

// branch returns the short name of HEAD's branch, or "" if it is on none.
func (h plannedHead) branch() string {
	if name, ok := strings.CutPrefix(h.ref, "refs/heads/"); ok {
		return name
	}
	return ""
}

func (h plannedHead) unborn() bool   { return h.id.IsZero() }
func (h plannedHead) detached() bool { return h.branch() == "" && !h.unborn() }

// source returns the ref of the remote that HEAD's value comes from.
func (h plannedHead) source() string { return cmp.Or(h.ref, "HEAD") }

// chooseHead finds the branch or tag with a name. Without a name it follows the
// remote's HEAD.
func chooseHead(remoteRefs []refs.Ref, name string) (plannedHead, error) {
	find := func(name string) refs.Ref {
		if i := slices.IndexFunc(remoteRefs, func(r refs.Ref) bool { return r.Name == name }); i >= 0 {
			return remoteRefs[i]
		}
		return refs.Ref{}
	}
	if name != "" {
		for _, prefix := range []string{"refs/heads/", "refs/tags/"} {
			if ref := find(prefix + name); !ref.ID.IsZero() {
				return plannedHead{ref.Name, ref.ID}, nil
			}
		}
		return plannedHead{}, fmt.Errorf("the remote has no branch or tag %q: %w", name, refs.ErrNotFound)
	}
	head := find("HEAD")
	if strings.HasPrefix(head.Target, "refs/heads/") {
		return plannedHead{head.Target, head.ID}, nil
	}

	// The remote does not say where its HEAD points. Take a branch with the same
	// value, the usual ones first. If there is none, HEAD is detached.
	usual := []refs.Ref{find("refs/heads/main"), find("refs/heads/master")}
	for _, ref := range slices.Concat(usual, remoteRefs) {
		if strings.HasPrefix(ref.Name, "refs/heads/") && ref.ID == head.ID {
			return plannedHead{ref.Name, ref.ID}, nil
		}
	}
	return plannedHead{id: head.ID}, nil
}
