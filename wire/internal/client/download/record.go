package download

import (
	"fmt"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// A record is a file that holds one line of text:
//
//	gitkeel-clone 1
//	TEXT
//	XXHASH64 of the lines above, in 16 hexadecimal digits
const recordHeader = "gitkeel-clone 1\n"

func encodeRecord(text string) string {
	body := recordHeader + text + "\n"
	return fmt.Sprintf("%s%016x\n", body, xxhash.Sum64String(body))
}

func writeRecord(fsys vfs.FS, name, text string) error {
	return vfs.WriteFile(fsys, name, []byte(encodeRecord(text)), 0o666)
}

// readRecord returns "" for a record that is absent, damaged or of another version.
func readRecord(fsys vfs.FS, name string) (string, error) {
	data, err := vfs.ReadFile(fsys, name)
	if err != nil && !vfs.Absent(err) {
		return "", err
	}
	text, _, _ := strings.Cut(strings.TrimPrefix(string(data), recordHeader), "\n")
	if string(data) != encodeRecord(text) {
		return "", nil
	}
	return text, nil
}
