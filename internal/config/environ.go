package config

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// EnvOverrides returns the settings that git takes from the environment, as
// [ParseOverride] reads them: those that GIT_CONFIG_COUNT counts, and then those
// that "git -c" hands down. A key that has a "=" in it is left out.
func EnvOverrides(lookup func(name string) (string, bool)) ([]string, error) {
	var settings []string
	if text, _ := lookup("GIT_CONFIG_COUNT"); text != "" {
		count, err := strconv.ParseUint(text, 10, 31)
		if err != nil {
			return nil, fmt.Errorf("GIT_CONFIG_COUNT is %q, which is no count", text)
		}
		for i := range count {
			key, hasKey := lookup(fmt.Sprint("GIT_CONFIG_KEY_", i))
			value, hasValue := lookup(fmt.Sprint("GIT_CONFIG_VALUE_", i))
			if !hasKey || !hasValue {
				return nil, fmt.Errorf("GIT_CONFIG_COUNT is %d, but GIT_CONFIG_KEY_%d or GIT_CONFIG_VALUE_%[2]d is not set", count, i)
			} else if !strings.Contains(key, "=") {
				settings = append(settings, key+"="+value)
			}
		}
	}
	text, _ := lookup("GIT_CONFIG_PARAMETERS")
	handed, err := parseParameters(text)
	return append(settings, handed...), err
}

// parseParameters reads words of the forms 'KEY'='VALUE', 'KEY'= and 'KEY=VALUE'.
func parseParameters(text string) (settings []string, err error) {
	for text = strings.TrimSpace(text); text != ""; text = strings.TrimSpace(text) {
		setting, rest, ok := cutQuoted(text)
		rest, split := strings.CutPrefix(rest, "=")
		usable := !split || !strings.Contains(setting, "=")
		if ok && split && strings.HasPrefix(rest, "'") {
			var value string
			value, rest, ok = cutQuoted(rest)
			setting += "=" + value
		}
		if text = rest; !ok {
			return nil, errors.New("GIT_CONFIG_PARAMETERS is not quoted as git does it")
		} else if usable {
			settings = append(settings, setting)
		}
	}
	return settings, nil
}

// cutQuoted reads a word in single quotes. For a quote or a "!", git closes
// them, writes it after a backslash, and opens them again.
func cutQuoted(text string) (word, rest string, ok bool) {
	var b strings.Builder
	for rest = text; strings.HasPrefix(rest, "'"); rest = rest[2:] {
		var part string
		if part, rest, ok = strings.Cut(rest[1:], "'"); !ok {
			break
		}
		if b.WriteString(part); !strings.HasPrefix(rest, `\''`) && !strings.HasPrefix(rest, `\!'`) {
			return b.String(), rest, true
		}
		b.WriteByte(rest[1])
	}
	return "", "", false
}
