package s3client

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// AWS's tools keep profiles in two files of one format:
//
//	[profile work]
//	region = eu-west-1
//	s3 =
//	  addressing_style = virtual
//
// A key without a value opens a group of indented keys. The last key above is
// kept as "s3.addressing_style". The credentials file writes "[work]", and its
// keys override those of the config file. Either file may write "[default]".

// A section maps the keys under one heading to their values.
type section map[string]string

// A profile is the settings of one name, from both files.
type profile struct {
	name     string
	named    bool // The user chose it, so it must exist.
	settings section
	files    *sharedFiles
}

func (p *profile) String() string { return fmt.Sprintf("the AWS profile %q", p.name) }

// sharedFiles holds the sections of the two files by their headings.
type sharedFiles struct{ config, credentials map[string]section }

func configPath() string      { return sharedFilePath("AWS_CONFIG_FILE", "config") }
func credentialsPath() string { return sharedFilePath("AWS_SHARED_CREDENTIALS_FILE", "credentials") }

func sharedFilePath(variable, name string) string {
	return expandHome(cmp.Or(os.Getenv(variable), "~/.aws/"+name))
}

// expandHome replaces a leading "~/". Without a home folder the result is empty,
// which names no file.
func expandHome(path string) string {
	rest, inHome := strings.CutPrefix(path, "~/")
	if !inHome {
		return path
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return ""
	}
	return filepath.Join(home, rest)
}

// selectedProfile reads the profile that AWS_PROFILE names, or else "default".
func selectedProfile() (*profile, error) {
	config, err := readSections(configPath())
	if err != nil {
		return nil, err
	}
	credentials, err := readSections(credentialsPath())
	if err != nil {
		return nil, err
	}
	files := &sharedFiles{config, credentials}
	name := cmp.Or(os.Getenv("AWS_PROFILE"), os.Getenv("AWS_DEFAULT_PROFILE"))
	return files.profile(name)
}

// profile returns the profile of a name. The empty name stands for "default",
// which then need not exist.
func (f *sharedFiles) profile(name string) (*profile, error) {
	p := &profile{name: cmp.Or(name, "default"), named: name != "", settings: section{}, files: f}
	inConfig, inCredentials := f.config["profile "+p.name], f.credentials[p.name]
	if inConfig == nil && p.name == "default" {
		inConfig = f.config["default"]
	}
	if p.named && inConfig == nil && inCredentials == nil {
		return nil, fmt.Errorf("%s is in neither %s nor %s", p, configPath(), credentialsPath())
	}
	maps.Copy(p.settings, inConfig)
	if inCredentials["aws_access_key_id"] != "" || inCredentials["aws_secret_access_key"] != "" {
		// Keys from different files do not belong together.
		delete(p.settings, "aws_access_key_id")
		delete(p.settings, "aws_secret_access_key")
		delete(p.settings, "aws_session_token")
	}
	maps.Copy(p.settings, inCredentials)
	return p, nil
}

// endpoint returns the address that the profile gives to an AWS service, such as
// "s3" or "sts". It is empty if the profile gives none.
func (p *profile) endpoint(service string) (string, error) {
	if strings.EqualFold(cmp.Or(os.Getenv("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS"), p.settings["ignore_configured_endpoint_urls"]), "true") {
		return "", nil
	}
	var services section
	if name := p.settings["services"]; name != "" {
		services = p.files.config["services "+name]
		if services == nil {
			return "", fmt.Errorf("%s: %s has no section [services %s]", p, configPath(), name)
		}
	}
	key := service + ".endpoint_url"
	return cmp.Or(services[key], p.settings[key], p.settings["endpoint_url"]), nil
}

var errMalformed = errors.New(`expected "[section]" or "key = value"`)

// readSections reads one of the two files. A missing file is empty.
func readSections(path string) (map[string]section, error) {
	data, err := os.ReadFile(path)
	if vfs.Absent(err) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("read the AWS settings: %w", err)
	}
	sections, err := parseSections(string(data))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return sections, nil
}

var comment = regexp.MustCompile(`(^|[\s\]])[#;].*`)

// parseSections never quotes a line in an error, because it may hold a secret.
func parseSections(text string) (map[string]section, error) {
	sections := map[string]section{}
	var current section
	group, groupIndent := "", 0
	for i, line := range strings.Split(strings.TrimPrefix(text, "\ufeff"), "\n") {
		indent := len(line) - len(strings.TrimLeft(line, " \t"))
		line = strings.TrimSpace(comment.ReplaceAllString(line, "$1"))
		if line == "" {
			continue
		}
		if strings.HasPrefix(line, "[") && strings.HasSuffix(line, "]") {
			words := strings.Fields(strings.ReplaceAll(line[1:len(line)-1], `"`, ""))
			heading := strings.Join(words, " ")
			if sections[heading] == nil {
				sections[heading] = section{}
			}
			current, group = sections[heading], ""
			continue
		}
		separator := strings.IndexAny(line, "=:")
		if separator < 0 || current == nil {
			return nil, fmt.Errorf("line %d: %w", i+1, errMalformed)
		}
		key := strings.ToLower(strings.TrimSpace(line[:separator]))
		value := unquote(strings.TrimSpace(line[separator+1:]))
		switch {
		case group != "" && indent > groupIndent:
			current[group+"."+key] = value
		case value == "":
			group, groupIndent = key, indent
		default:
			current[key], group = value, ""
		}
	}
	return sections, nil
}

// unquote removes one pair of quotes that encloses the whole value.
func unquote(value string) string {
	for _, quote := range []string{`"`, `'`} {
		if strings.Count(value, quote) == 2 && strings.HasPrefix(value, quote) && strings.HasSuffix(value, quote) {
			return value[1 : len(value)-1]
		}
	}
	return value
}
