package vfs

import "os"

// holdDir holds nothing, because an open directory would keep its parents from
// being renamed. NTFS does not give a deleted directory's id to the next one.
func holdDir(FS, string) (*os.File, error) { return nil, nil }

func (*pinnedDir) throughHandle(FS, func(changer) error) (held bool, err error) { return false, nil }
