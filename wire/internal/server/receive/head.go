package receive

import (
	"context"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

// provisionalHeadKey is set in a repository that was created by a push without any
// branch. Its value is the default branch, which HEAD names until a push brings a real
// one. In any other repository someone has chosen HEAD, and as in git no push moves it.
const provisionalHeadKey = "gitkeel.provisionalHead"

const defaultHead = "refs/heads/main"

// BranchForHead returns the short name of the branch among updates that HEAD should
// name: main, or else master, or else the first. It returns "" if there is none.
func BranchForHead(updates []request.Update) (chosen string) {
	for _, u := range updates {
		branch, ok := strings.CutPrefix(u.Ref, "refs/heads/")
		if !ok || u.New.IsZero() || refs.CheckName(u.Ref) != nil {
			continue
		}
		if branch == "main" {
			return branch
		}
		if chosen == "" || branch == "master" {
			chosen = branch
		}
	}
	return chosen
}

// MarkHeadProvisional lets a later push choose the HEAD of a new repository. It does
// nothing if the application has pointed HEAD somewhere other than the default.
func MarkHeadProvisional(ctx context.Context, repo *storage.Repository) error {
	head, err := repo.Ref(ctx, "HEAD")
	if err != nil || head.Target != defaultHead {
		return err
	}
	return repo.EditConfig(ctx, func(e *storage.ConfigEdit) error {
		e.Set(provisionalHeadKey, head.Target)
		return nil
	})
}

// ChooseHead points a provisional HEAD at a branch that this push has made, and
// removes the mark. Call it after Commit. If HEAD has been moved in the meantime, or
// the default branch has come to exist, only the mark is removed.
func (s *Session) ChooseHead(ctx context.Context) error {
	provisional, marked := s.repo.Settings.Get(provisionalHeadKey)
	if !marked {
		return nil
	}
	var made []request.Update
	for i, u := range s.Updates {
		if s.refused[i] == nil {
			made = append(made, u)
		}
	}
	branch := BranchForHead(made)
	if branch == "" {
		return nil
	}
	head, err := s.repo.Ref(ctx, "HEAD")
	if err != nil {
		return err
	}
	if head.Target == provisional && head.ID.IsZero() {
		if err := s.repo.SetHead(ctx, "refs/heads/"+branch, object.ID{}); err != nil {
			return err
		}
	}
	return s.repo.EditConfig(ctx, func(e *storage.ConfigEdit) error {
		e.Unset(provisionalHeadKey)
		return nil
	})
}
