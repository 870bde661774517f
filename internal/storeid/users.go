package storeid

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/lockfile"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

// User is a repository that uses a namespace of a store. No one field tells it
// from all others: a copy has the same ID, and a rename changes the Path.
type User struct {
	ID     string // The repository's.
	Path   string // Of its git directory.
	Host   string // The machine that Path is on.
	FileID string // Of its git directory. A rename keeps it, and a copy has another.
}

func (u *User) fields() []field {
	return []field{{"repository", &u.ID}, {"path", &u.Path}, {"host", &u.Host}, {"file", &u.FileID}}
}

// EncodeUser returns the record that describes a user.
func EncodeUser(u User) []byte { return encode("user", u.fields()...) }

// DecodeUser reads such a record.
func DecodeUser(record []byte) (User, error) {
	var u User
	if err := decode(record, "user", u.fields()...); err != nil {
		return User{}, err
	}
	return u, nil
}

// Succeeds reports whether u is the very directory that was once listed as earlier,
// perhaps under a new name. Neither of these is:
//
//   - A backup that has taken its place. The original may have been moved aside.
//   - A directory on another machine. A cloned disk keeps even the FileID.
func (u User) Succeeds(earlier User) bool {
	if u.Host != earlier.Host || u.FileID != earlier.FileID {
		return false
	}
	if u.FileID == "" { // The system cannot tell a rename from a copy.
		return u.ID == earlier.ID && u.Path == earlier.Path
	}
	// A FileID alone may have been reused, or be on another disk.
	return u.ID == earlier.ID || u.Path == earlier.Path
}

// Describe returns the repository in a git directory as a User. Its ID is empty
// if it has none yet.
func Describe(fsys vfs.FS, gitDir string) (User, error) {
	info, err := fsys.Stat(gitDir)
	if err != nil {
		return User{}, err
	}
	u := User{Path: gitDir, FileID: vfs.FileID(info)}
	u.Host, _ = os.Hostname() // Without a name, all machines count as one.
	text, err := vfs.ReadFile(fsys, repositoryIDPath(gitDir))
	if vfs.Absent(err) {
		return u, nil
	}
	if err != nil {
		return User{}, err
	}
	err = decode(text, "repository", field{"id", &u.ID})
	if err != nil && !errors.Is(err, errDamaged) {
		return User{}, fmt.Errorf("%s: %w", repositoryIDPath(gitDir), err)
	}
	return u, nil
}

// Identify is Describe, but first gives the repository an id if it has none.
func Identify(ctx context.Context, fsys vfs.FS, gitDir string) (User, error) {
	u, err := Describe(fsys, gitDir)
	if err != nil || u.ID != "" {
		return u, err
	}
	path := repositoryIDPath(gitDir)
	if err := vfs.MkdirAll(fsys, filepath.Dir(path)); err != nil {
		return User{}, err
	}
	lock, err := lockfile.Acquire(ctx, fsys, path, 10*time.Second)
	if err != nil {
		return User{}, err
	}
	defer lock.Release()
	u, err = Describe(fsys, gitDir) // Another process may have come first.
	if err != nil || u.ID != "" {
		return u, err
	}
	u.ID = New()
	return u, lock.Commit(encode("repository", field{"id", &u.ID}))
}

func repositoryIDPath(gitDir string) string { return filepath.Join(gitDir, "gitkeel", "id") }

// Users is the list of those who use one namespace of a store. Each has a record
// "users/NAMESPACE/USER", where both elements are digests.
type Users struct {
	Store     external.RecordStore
	Namespace string
}

// digest returns a name, valid for a record, for some values.
func digest(values ...string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", values))
	return fmt.Sprintf("%x", sum[:16])
}

func (l Users) folder() string { return "users/" + digest(l.Namespace) }

// record names a user's record. The name covers the store's id, so one lookup
// shows both that the user is listed and that this is the right store.
func (l Users) record(storeID string, u User) string {
	return l.folder() + "/" + digest(storeID, u.ID, u.Path, u.Host, u.FileID)
}

// Has reports whether Add has listed a user, in the store with this id.
func (l Users) Has(ctx context.Context, storeID string, u User) (bool, error) {
	return hasRecord(ctx, l.Store, l.record(storeID, u))
}

// Add durably lists a user. The caller has seen that the store has this id.
func (l Users) Add(ctx context.Context, storeID string, u User) error {
	return l.Store.PutRecord(ctx, l.record(storeID, u), EncodeUser(u))
}

// Entry is one record of the list.
type Entry struct {
	User
	Record string // Its name in the store.
	Err    error  // Why the record cannot be understood. User is then empty.
}

// List returns every entry.
func (l Users) List(ctx context.Context) ([]Entry, error) {
	names, err := l.Store.ListRecords(ctx, l.folder())
	if err != nil {
		return nil, err
	}
	var entries []Entry
	for _, name := range names {
		text, err := l.Store.GetRecord(ctx, name)
		if errors.Is(err, fs.ErrNotExist) {
			continue // It has left since the listing.
		}
		if err != nil {
			return nil, err
		}
		entry := Entry{Record: name}
		entry.User, entry.Err = DecodeUser(text)
		entries = append(entries, entry)
	}
	return entries, nil
}

// Remove takes an entry off the list.
func (l Users) Remove(ctx context.Context, e Entry) error { return l.Store.DeleteRecord(ctx, e.Record) }

// Replace lists a user in the place of an entry that it succeeds.
func (l Users) Replace(ctx context.Context, old Entry, u User) error {
	storeID, err := Find(ctx, l.Store)
	if err != nil {
		return err
	}
	if err := l.Add(ctx, storeID, u); err != nil {
		return err
	}
	if l.record(storeID, u) == old.Record {
		return nil
	}
	return l.Remove(ctx, old)
}
