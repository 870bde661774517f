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
//		path = where the neighbour was when this was written, for messages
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

// relativesOf reads the id and the config of each repository.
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

// relativeKey returns the config key for a name in the section of the neighbour id.
func relativeKey(id, name string) string { return relativeSection + "." + id + "." + name }

// sharedODBs returns the names of the ODBs that r shares with a neighbour.
func (r relative) sharedODBs(id string) []string { return r.config.All(relativeKey(id, "odb")) }

// requireNeighbours fails unless known includes each neighbour with which r shares
// an ODB that chosen accepts.
func (r relative) requireNeighbours(known []relative, chosen func(odb string) bool) error {
	for _, id := range r.config.Subsections(relativeSection) {
		if !slices.ContainsFunc(r.sharedODBs(id), chosen) {
			continue
		}
		if slices.ContainsFunc(known, func(k relative) bool { return k.id == id }) {
			continue
		}
		path, _ := r.config.Get(relativeKey(id, "path"))
		return fmt.Errorf("%w: %s shares it with the fork that was at %s (if that and all its own forks are gone, remove the config section %s.%s)",
			ErrSharedODB, r.Dir(), path, relativeSection, id)
	}
	return nil
}

// allSharers fails unless repos include every fork that shares the named ODB with
// one of them.
func allSharers(ctx context.Context, repos []*Repository, name string) error {
	known, err := relativesOf(ctx, repos...)
	if err != nil {
		return err
	}
	for _, r := range known {
		if err := r.requireNeighbours(known, func(odb string) bool { return odb == name }); err != nil {
			return err
		}
	}
	return nil
}

// relate records in a, and then in b, that they share some ODBs.
func relate(ctx context.Context, a, b *Repository, odbs []string) error {
	pair, err := relativesOf(ctx, a, b)
	if err != nil || len(odbs) == 0 {
		return err
	}
	if err := pair[0].addNeighbour(ctx, pair[1], odbs); err != nil {
		return err
	}
	return pair[1].addNeighbour(ctx, pair[0], odbs)
}

// addNeighbour records in r's config that it shares some ODBs with other.
func (r relative) addNeighbour(ctx context.Context, other relative, odbs []string) error {
	return r.EditConfig(ctx, func(e *ConfigEdit) error {
		e.Set(relativeKey(other.id, "path"), other.Dir())
		for _, name := range odbs {
			if !slices.Contains(r.sharedODBs(other.id), name) {
				e.Add(relativeKey(other.id, "odb"), name)
			}
		}
		return nil
	})
}

// removeNeighbour takes the neighbour with some id out of r's config.
func (r relative) removeNeighbour(ctx context.Context, id string) error {
	return r.EditConfig(ctx, func(e *ConfigEdit) error {
		e.Unset(relativeKey(id, "path"))
		e.Unset(relativeKey(id, "odb"))
		return nil
	})
}

// Unfork prepares a repository for deletion. Its relatives and its ODBs forget it,
// so that [Repository.PruneODB] on a relative does not ask for it once it is gone.
// The relatives must include its source and its forks. Those that shared an ODB
// through this repository then record each other instead.
func (r *Repository) Unfork(ctx context.Context, relatives ...*Repository) (err error) {
	defer failed("unfork "+r.Dir(), &err)
	all, err := relativesOf(ctx, append([]*Repository{r}, relatives...)...)
	if err != nil {
		return err
	}
	self := all[0]
	if err := self.requireNeighbours(all, func(string) bool { return true }); err != nil {
		return err
	}
	neighbours := slices.DeleteFunc(all[1:], func(o relative) bool { return len(self.sharedODBs(o.id)) == 0 })

	// The graph must stay connected without r. For each ODB, the first neighbour that
	// shares it takes r's place, and the others are related to that one.
	successors := map[string]*Repository{} // By the ODB's name.
	for _, n := range neighbours {
		for _, name := range self.sharedODBs(n.id) {
			if successors[name] == nil {
				successors[name] = n.Repository
				continue
			}
			if err := relate(ctx, n.Repository, successors[name], []string{name}); err != nil {
				return err
			}
		}
	}
	for _, n := range neighbours {
		if err := n.removeNeighbour(ctx, self.id); err != nil {
			return err
		}
	}
	if err := r.leaveStores(ctx); err != nil {
		r.opts.Logger.WarnContext(ctx, "an ODB still lists the repository, so pruning it will ask about that", "error", err)
	}
	return nil
}
