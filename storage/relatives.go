package storage

import (
	"context"
	"fmt"
	"slices"
)

// Repositories that share ODBs because of forks form a graph, which their
// configs record. Each has an id, and a section for each neighbour:
//
//	[gitkeel]
//		forkId = ID
//	[gitkeel-fork "NEIGHBOUR'S ID"]
//		path = where it was then, for messages
//		odb = the name of each ODB that they share
const (
	forkIDKey       = "gitkeel.forkId"
	relativeSection = "gitkeel-fork"
)

// relative is a repository, and its place in that graph.
type relative struct {
	*Repository
	id     string
	config *Config
}

func relativesOf(ctx context.Context, repos ...*Repository) ([]relative, error) {
	all := make([]relative, len(repos))
	for i, r := range repos {
		c, err := r.Config(ctx)
		if err != nil {
			return nil, err
		}
		id, _ := c.Get(forkIDKey)
		all[i] = relative{r, id, c}
	}
	return all, nil
}

func relativeKey(id, name string) string { return relativeSection + "." + id + "." + name }

// shares returns the names of the ODBs that r shares with a neighbour.
func (r relative) shares(id string) []string { return r.config.All(relativeKey(id, "odb")) }

// needs fails unless known has each neighbour that r shares a chosen ODB with.
func (r relative) needs(known []relative, chosen func(odb string) bool) error {
	for _, id := range r.config.Subsections(relativeSection) {
		if slices.ContainsFunc(r.shares(id), chosen) && !slices.ContainsFunc(known, func(k relative) bool { return k.id == id }) {
			path, _ := r.config.Get(relativeKey(id, "path"))
			return fmt.Errorf("%w: %s shares it with the fork that was at %s (if that and all its own forks are gone, remove the config section %s.%s)",
				ErrSharedODB, r.Dir(), path, relativeSection, id)
		}
	}
	return nil
}

// allSharers fails unless repos include every fork that shares an ODB with one of them.
func allSharers(ctx context.Context, repos []*Repository, name string) error {
	known, err := relativesOf(ctx, repos...)
	for i := 0; i < len(known) && err == nil; i++ {
		err = known[i].needs(known, func(odb string) bool { return odb == name })
	}
	return err
}

// relate records in a, and then in b, that they share some ODBs.
func relate(ctx context.Context, a, b *Repository, odbs []string) error {
	pair, err := relativesOf(ctx, a, b)
	for i := 0; i < len(pair) && len(odbs) > 0 && err == nil; i++ {
		self, other := pair[i], pair[1-i]
		err = self.EditConfig(ctx, func(e *ConfigEdit) error {
			e.Set(relativeKey(other.id, "path"), other.Dir())
			for _, name := range odbs {
				if !slices.Contains(self.shares(other.id), name) {
					e.Add(relativeKey(other.id, "odb"), name)
				}
			}
			return nil
		})
	}
	return err
}

// Unfork prepares a repository for deletion: its relatives and its ODBs forget
// it, so that [Repository.PruneODB] on their side does not ask for it once it is
// gone. Relatives must include its source and its forks. They are introduced to
// each other in its place.
func (r *Repository) Unfork(ctx context.Context, relatives ...*Repository) (err error) {
	defer failed("unfork "+r.Dir(), &err)
	all, err := relativesOf(ctx, append([]*Repository{r}, relatives...)...)
	if err != nil {
		return err
	}
	self := all[0]
	if err := self.needs(all, func(string) bool { return true }); err != nil {
		return err
	}
	others := slices.DeleteFunc(all[1:], func(o relative) bool { return len(self.shares(o.id)) == 0 })
	heirs := map[string]*Repository{} // By ODB.
	for _, o := range others {
		for _, name := range self.shares(o.id) {
			if heirs[name] == nil {
				heirs[name] = o.Repository
			} else if err := relate(ctx, o.Repository, heirs[name], []string{name}); err != nil {
				return err
			}
		}
	}
	for _, o := range others {
		if err := o.EditConfig(ctx, func(e *ConfigEdit) error {
			e.Unset(relativeKey(self.id, "path"))
			e.Unset(relativeKey(self.id, "odb"))
			return nil
		}); err != nil {
			return err
		}
	}
	if err := r.leaveStores(ctx); err != nil {
		r.opts.Logger.WarnContext(ctx, "an ODB still lists the repository, so pruning it will ask about that", "error", err)
	}
	return nil
}
