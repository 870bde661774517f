package config

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// EnvOverrides returns the settings that git takes from the environment, in the
// form that [ParseOverride] reads. First come those that GIT_CONFIG_COUNT counts,
// and then those that "git -c" passes to child processes. A key that has a "="
// in it is left out, because that form cannot express it.
func EnvOverrides(lookup func(name string) (string, bool)) ([]string, error) {
	settings, err := countedSettings(lookup)
	if err != nil {
		return nil, err
	}
	text, _ := lookup("GIT_CONFIG_PARAMETERS")
	inherited, err := parseParameters(text)
	return append(settings, inherited...), err
}

// countedSettings reads GIT_CONFIG_KEY_n and GIT_CONFIG_VALUE_n for each n below
// GIT_CONFIG_COUNT.
func countedSettings(lookup func(name string) (string, bool)) ([]string, error) {
	text, _ := lookup("GIT_CONFIG_COUNT")
	if text == "" {
		return nil, nil
	}
	count, err := strconv.ParseUint(text, 10, 31)
	if err != nil {
		return nil, fmt.Errorf("GIT_CONFIG_COUNT is %q, which is no count", text)
	}
	var settings []string
	for i := range count {
		key, hasKey := lookup(fmt.Sprint("GIT_CONFIG_KEY_", i))
		value, hasValue := lookup(fmt.Sprint("GIT_CONFIG_VALUE_", i))
		if !hasKey || !hasValue {
			return nil, fmt.Errorf("GIT_CONFIG_COUNT is %d, but GIT_CONFIG_KEY_%d or GIT_CONFIG_VALUE_%[2]d is not set", count, i)
		}
		if !strings.Contains(key, "=") {
			settings = append(settings, key+"="+value)
		}
	}
	return settings, nil
}

// parseParameters reads words of the forms 'KEY'='VALUE', 'KEY'= and 'KEY=VALUE'.
func parseParameters(text string) (settings []string, err error) {
	for text = strings.TrimSpace(text); text != ""; text = strings.TrimSpace(text) {
		setting, rest, ok := cutQuoted(text)
		rest, keyQuotedAlone := strings.CutPrefix(rest, "=")
		keyHasEquals := keyQuotedAlone && strings.Contains(setting, "=")
		if ok && keyQuotedAlone && strings.HasPrefix(rest, "'") {
			var value string
			value, rest, ok = cutQuoted(rest)
			setting += "=" + value
		}
		if !ok {
			return nil, errors.New("GIT_CONFIG_PARAMETERS is not quoted as git does it")
		}
		if !keyHasEquals {
			settings = append(settings, setting)
		}
		text = rest
	}
	return settings, nil
}

// cutQuoted reads a word in single quotes. To put a quote or a "!" in the word,
// git closes the quotes, writes the character after a backslash, and opens them
// again.
func cutQuoted(text string) (word, rest string, ok bool) {
	var b strings.Builder
	for strings.HasPrefix(text, "'") {
		part, after, closed := strings.Cut(text[1:], "'")
		if !closed {
			break
		}
		b.WriteString(part)
		if !strings.HasPrefix(after, `\''`) && !strings.HasPrefix(after, `\!'`) {
			return b.String(), after, true
		}
		b.WriteByte(after[1])
		text = after[2:]
	}
	return "", "", false
}
