package s3client

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"
)

var (
	anonymous        = credentials.Value{SignerType: credentials.SignatureAnonymous}
	errNoCredentials = errors.New("it has no credentials")
)

// chooseSource returns the first source of credentials that applies: keys in
// opts, what opts or the URL ask for, keys in the environment, and the profile.
func chooseSource(place *bucketURL, opts *Options) (source, error) {
	switch {
	case opts.AccessKey != "" || opts.SecretKey != "":
		return fixedKeys(opts.AccessKey, opts.SecretKey, opts.SessionToken)
	case opts.InstanceRole || place.credentials == "instance":
		return machineRole, nil
	case place.credentials == "anonymous":
		return constant(anonymous), nil
	case firstSet("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY") != "":
		return environmentKeys()
	}
	return discover, nil
}

func constant(value credentials.Value) source {
	return func(*credentials.CredContext) (credentials.Value, error) { return value, nil }
}

func keys(access, secret, token string) credentials.Value {
	return credentials.Value{AccessKeyID: access, SecretAccessKey: secret, SessionToken: token, SignerType: credentials.SignatureV4}
}

func fixedKeys(access, secret, token string) (source, error) {
	if access == "" || secret == "" {
		return nil, errors.New("S3 needs both an access key (AWS_ACCESS_KEY_ID) and a secret key (AWS_SECRET_ACCESS_KEY)")
	}
	return constant(keys(access, secret, token)), nil
}

func environmentKeys() (source, error) {
	return fixedKeys(os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY"), os.Getenv("AWS_SESSION_TOKEN"))
}

// firstSet returns the name of the first variable that has a value, or "".
func firstSet(variables ...string) string {
	for _, name := range variables {
		if os.Getenv(name) != "" {
			return name
		}
	}
	return ""
}

// discover is the source for a user who gave no keys. It tries the profile and
// then a web identity. It settles for anonymous access, which serves for a
// public bucket, only if nothing suggests that the user expects to be known.
func discover(cc *credentials.CredContext) (credentials.Value, error) {
	selected, err := selectedProfile()
	if err != nil {
		return credentials.Value{}, err
	}
	fetch := &fetcher{cc: cc, selected: selected}
	value, err := fetch.fromProfile(selected)
	if !errors.Is(err, errNoCredentials) {
		return checkFetched(selected.String(), value, err)
	}
	if os.Getenv(webIdentityVariable) != "" {
		return fetch.webIdentityFromEnvironment()
	}
	if name := containerVariable(); name != "" {
		return credentials.Value{}, fmt.Errorf("%s is set, but a container's role is used only on request: add credentials=instance to the S3 URL, or credentials=anonymous for a public bucket", name)
	}
	if selected.named {
		return credentials.Value{}, fmt.Errorf("%s: %w; for a public bucket, add credentials=anonymous to the S3 URL", selected, err)
	}
	stray := firstSet("AWS_SESSION_TOKEN", "AWS_ACCESS_KEY", "AWS_SECRET_KEY", "AWS_ROLE_ARN",
		"AWS_CONTAINER_AUTHORIZATION_TOKEN", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE")
	if stray != "" {
		return credentials.Value{}, fmt.Errorf("%s is set, but is not enough: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_ROLE_ARN and %s", stray, webIdentityVariable)
	}
	return anonymous, nil
}

// A fetcher holds the state of one fetch of credentials.
type fetcher struct {
	cc       *credentials.CredContext
	selected *profile // Gives the region and the endpoints for every step.
	visited  []string // The profiles whose roles are waiting for their sources.
}

// fromProfile fetches the credentials that p describes. It returns errNoCredentials
// if p says nothing about credentials.
func (f *fetcher) fromProfile(p *profile) (credentials.Value, error) {
	switch {
	case p.has("role_arn"):
		return f.roleOfProfile(p)
	case p.hasKeys():
		return p.keys()
	case p.has("sso_session", "sso_start_url", "sso_account_id", "sso_role_name", "sso_region"):
		return f.singleSignOn(p)
	case p.has("credential_process"):
		return runCredentialProcess(f.cc.Context, p.settings["credential_process"])
	case p.has("source_profile", "credential_source", "web_identity_token_file"):
		return credentials.Value{}, errors.New("it says how to assume a role, but has no role_arn")
	case p.has("aws_session_token"):
		return credentials.Value{}, errors.New("it has aws_session_token, but no keys")
	case p.has("login_session"):
		return credentials.Value{}, errors.New("login_session is not supported: use a profile whose credential_process runs `aws configure export-credentials`")
	}
	return credentials.Value{}, errNoCredentials
}

// has reports whether the profile sets any of the keys.
func (p *profile) has(keys ...string) bool {
	for _, key := range keys {
		if p.settings[key] != "" {
			return true
		}
	}
	return false
}

func (p *profile) hasKeys() bool {
	return p.has("aws_access_key_id", "aws_secret_access_key")
}

// keys returns the keys that are written in the profile. They are good for one
// request, because another program may rewrite the file with fresh ones.
func (p *profile) keys() (credentials.Value, error) {
	if !p.has("aws_access_key_id") || !p.has("aws_secret_access_key") {
		return credentials.Value{}, errors.New("it needs both aws_access_key_id and aws_secret_access_key")
	}
	token := cmp.Or(p.settings["aws_session_token"], p.settings["aws_security_token"])
	value := keys(p.settings["aws_access_key_id"], p.settings["aws_secret_access_key"], token)
	value.Expiration = time.Now()
	return value, nil
}
