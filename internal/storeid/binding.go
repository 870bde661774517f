package storeid

import (
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// Binding is where a repository or a server last found one of its ODBs. It has
// a file of its own, so it outlives an edit or a restore of the config.
type Binding struct {
	URL       string // As it was configured. Empty if the program supplied the backend.
	Namespace string
	StoreID   string // Empty if the backend keeps no records.
}

func (b *Binding) fields() []field {
	return []field{{"url", &b.URL}, {"namespace", &b.Namespace}, {"store", &b.StoreID}}
}

// bindingPrefix starts the name of each binding's file.
const bindingPrefix = "store-"

// BindingPath returns the file in dir that has the binding of an ODB.
func BindingPath(dir, odbName string) string {
	return filepath.Join(dir, bindingPrefix+url.QueryEscape(odbName))
}

// ReadBinding returns the binding in a file, or nil if there is none. A damaged
// file counts as none, so the store is judged as on its first use.
func ReadBinding(fsys vfs.FS, path string) (*Binding, error) {
	text, err := vfs.ReadFile(fsys, path)
	if vfs.Absent(err) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	b := new(Binding)
	err = decode(text, "binding", b.fields()...)
	if errors.Is(err, errDamaged) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return b, nil
}

// ReadBindings returns all the bindings in dir, by the name of their ODB.
func ReadBindings(fsys vfs.FS, dir string) (map[string]Binding, error) {
	entries, err := fsys.ReadDir(dir)
	if err != nil && !vfs.Absent(err) {
		return nil, err
	}
	all := map[string]Binding{}
	for _, entry := range entries {
		escaped, isBinding := strings.CutPrefix(entry.Name(), bindingPrefix)
		name, err := url.QueryUnescape(escaped)
		if !isBinding || err != nil {
			continue
		}
		b, err := ReadBinding(fsys, filepath.Join(dir, entry.Name()))
		if err != nil {
			return nil, err
		}
		if b != nil {
			all[name] = *b
		}
	}
	return all, nil
}

// WriteBinding durably replaces the binding in a file.
func WriteBinding(fsys vfs.FS, path string, b Binding) error {
	if err := vfs.MkdirAll(fsys, filepath.Dir(path)); err != nil {
		return err
	}
	return vfs.WriteFile(fsys, path, encode("binding", b.fields()...), 0o666)
}
