package sshserver

import (
	"errors"
	"fmt"
	"strings"

	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// parseCommand reads "git-upload-pack 'PATH'" or "git-receive-pack 'PATH'". A space
// may stand for the first hyphen.
//
// Git quotes the path for a shell. To write a quote or an exclamation mark, it ends
// the quotes, escapes that character with a backslash, and starts the quotes again.
func parseCommand(command string) (repo string, push bool, err error) {
	if rest, ok := strings.CutPrefix(command, "git "); ok {
		command = "git-" + rest
	}
	service, path, _ := strings.Cut(command, " ")
	if !protocol.IsService(service) {
		return "", false, errors.New("this server has no shell: it runs only git-upload-pack and git-receive-pack")
	}
	var name strings.Builder
	quoted := false
	for i := 0; i < len(path); i++ {
		c := path[i]
		switch {
		case c == '\'':
			quoted = !quoted
		case c == '\\' && !quoted && i+1 < len(path):
			i++
			name.WriteByte(path[i])
		case c == ' ' && !quoted:
			return "", false, fmt.Errorf("%s takes one path", service)
		default:
			name.WriteByte(c)
		}
	}
	if quoted {
		return "", false, errors.New("the path has an unclosed quote")
	}
	return name.String(), service == protocol.ReceivePack, nil
}
