package store

import (
	"context"

	"github.com/gitkeel/gitkeel/cluster/internal/db"
	"github.com/gitkeel/gitkeel/internal/config"
)

// Place is where a repository keeps the blobs of one ODB.
type Place struct{ URL, Namespace string }

// Places returns the places that a config gives its ODBs, by their names. An ODB
// without a URL has none.
func Places(text []byte) (map[string]Place, error) {
	settings, err := config.Parse("config", text)
	if err != nil {
		return nil, err
	}
	places := map[string]Place{}
	for _, name := range settings.Subsections("odb") {
		url, _ := settings.Get("odb." + name + ".url")
		namespace, _ := settings.Get("odb." + name + ".namespace")
		if url != "" {
			places[name] = Place{url, namespace}
		}
	}
	return places, nil
}

// queueFormerPlaces has a change remember the places that an edit takes out of the
// config. The blobs are still there.
func (r *Repo) queueFormerPlaces(c *change, before, after []byte) {
	old, _ := Places(before) // Package storage refuses a config that does not parse.
	kept, _ := Places(after)
	for name, place := range old {
		now := kept[name]
		if now.URL != "" && (now.Namespace != "" || place.Namespace == "") {
			continue
		}
		// A section may be removed a key at a time, so its last state may lack the namespace.
		c.batch.Queue(`
			INSERT INTO gitkeel_former_odbs VALUES ($1, $2, $3, $4)
			ON CONFLICT (repo, name) DO UPDATE SET url = excluded.url, namespace = excluded.namespace WHERE excluded.namespace <> ''`,
			r.ID, []byte(name), []byte(place.URL), append([]byte{}, place.Namespace...))
	}
}

// FormerPlace returns the place that an ODB had when it was last taken out of the
// config, or the zero Place if that has never happened.
func (r *Repo) FormerPlace(ctx context.Context, name string) (Place, error) {
	var url, namespace []byte
	err := r.store.db.Do(ctx, db.Into(&url, &namespace), "SELECT url, namespace FROM gitkeel_former_odbs WHERE repo = $1 AND name = $2", r.ID, []byte(name))
	return Place{string(url), string(namespace)}, err
}

// OtherUser returns another repository whose config names the namespace that is
// called after owner, or once did. It returns "" if there is none. It reads every
// repository's row.
func (s *Store) OtherUser(ctx context.Context, owner ID) (string, error) {
	var user []byte
	err := s.db.Do(ctx, db.Into(&user), `
		SELECT coalesce(name, id::text::bytea) FROM gitkeel_repos
		WHERE id <> $1 AND NOT deleted AND (position($2::bytea IN config) > 0 OR id IN (SELECT repo FROM gitkeel_former_odbs WHERE namespace = $2))
		LIMIT 1`, owner, []byte(owner.String()))
	return string(user), err
}
