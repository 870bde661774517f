package layout

import (
	"io/fs"
	"syscall"

	"golang.org/x/sys/windows"
)

func owned(path string, info fs.FileInfo) bool {
	if _, onDisk := info.Sys().(*syscall.Win32FileAttributeData); !onDisk {
		return true
	}
	sd, err := windows.GetNamedSecurityInfo(path, windows.SE_FILE_OBJECT, windows.OWNER_SECURITY_INFORMATION)
	if err != nil {
		return false
	}
	owner, _, err := sd.Owner()
	if err != nil {
		return false
	}
	if owner.IsWellKnown(windows.WinBuiltinAdministratorsSid) {
		// What an elevated user creates belongs to this group.
		member, err := windows.Token(0).IsMember(owner)
		return err == nil && member
	}
	user, err := windows.GetCurrentProcessToken().GetTokenUser()
	return err == nil && owner.Equals(user.User.Sid)
}
