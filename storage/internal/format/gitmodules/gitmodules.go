// Package gitmodules finds the .gitmodules settings that would let a clone
// write outside its directory or run a command, as git's fsck does.
package gitmodules

import (
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/object"
)

// MaxSize is the size of the largest file that is checked. A larger one is refused.
const MaxSize = 16 << 20

// Check returns the first dangerous setting in a file, if it has one.
func Check(data []byte) (object.Problem, bool) {
	c, err := config.Parse(".gitmodules", data)
	if err != nil {
		// Git would use the part before the fault, which we have not seen.
		return object.Problem{Code: "gitmodulesParse", Severity: object.Warning, Text: err.Error()}, true
	}
	for _, e := range c.Entries {
		rest, ok := strings.CutPrefix(e.Key, "submodule.")
		dot := strings.LastIndexByte(rest, '.')
		if !ok || dot < 0 {
			continue
		}
		var code string
		value := e.Value
		name, key := rest[:dot], rest[dot+1:]
		switch {
		case name == "" || slices.Contains(strings.FieldsFunc(name, isSlash), ".."):
			code, value = "gitmodulesName", name
		case key == "url" && badURL(value):
			code = "gitmodulesUrl"
		case key == "path" && strings.HasPrefix(value, "-"):
			code = "gitmodulesPath"
		case key == "update" && strings.HasPrefix(value, "!"):
			code = "gitmodulesUpdate"
		default:
			continue
		}
		return object.Problem{Code: code, Severity: object.Error, Text: fmt.Sprintf("%.100q is not allowed", value)}, true
	}
	return object.Problem{}, false
}

func isSlash(r rune) bool { return r == '/' || r == '\\' }

func badURL(s string) bool {
	if strings.HasPrefix(s, "-") || strings.Contains(s, "\n") || strings.Contains(strings.ToLower(s), "%0a") {
		return true
	}
	// A relative URL that climbs and then starts a host or a port.
	if strings.HasPrefix(s, ".") {
		rest := strings.TrimLeft(s, `./\`)
		climb := s[:len(s)-len(rest)]
		return strings.Contains(climb, "..") && (strings.HasPrefix(rest, ":") || strings.Contains(climb, "//"))
	}
	if _, after, ok := strings.Cut(s, "::"); ok && !strings.Contains(s[:len(s)-len(after)], "/") {
		s = after
	}
	scheme, _, _ := strings.Cut(s, ":")
	if !slices.Contains([]string{"http", "https", "ftp", "ftps"}, scheme) {
		return false
	}
	u, err := url.Parse(s)
	return err != nil || u.Host == ""
}
