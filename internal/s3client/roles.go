package s3client

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/minio/minio-go/v7/pkg/credentials"
)

// A role's temporary credentials come from one of AWS's services. STS gives them
// in exchange for other credentials or for a web identity token, and the single
// sign-on portal for the token that `aws sso login` has saved.

const (
	webIdentityVariable = "AWS_WEB_IDENTITY_TOKEN_FILE"
	defaultSessionName  = "gitkeel"
)

// roleOfProfile assumes the role that p names in role_arn.
func (f *fetcher) roleOfProfile(p *profile) (credentials.Value, error) {
	role, session := p.settings["role_arn"], cmp.Or(p.settings["role_session_name"], defaultSessionName)
	if p.has("mfa_serial") {
		return credentials.Value{}, errors.New("mfa_serial is not supported, because nobody can be asked for a code")
	}
	if p.has("web_identity_token_file") {
		return f.webIdentity(role, session, expandHome(p.settings["web_identity_token_file"]))
	}
	seconds, err := strconv.ParseUint(cmp.Or(p.settings["duration_seconds"], "0"), 10, 31)
	if err != nil {
		return credentials.Value{}, errors.New("duration_seconds is not a number of seconds")
	}
	endpoint, region, err := f.findSTS()
	if err != nil {
		return credentials.Value{}, err
	}
	caller, err := f.callerOfRole(p)
	if err != nil {
		return credentials.Value{}, err
	}
	sts := credentials.STSAssumeRole{STSEndpoint: endpoint, Options: credentials.STSAssumeRoleOptions{
		AccessKey: caller.AccessKeyID, SecretKey: caller.SecretAccessKey, SessionToken: caller.SessionToken,
		Location: region, RoleARN: role, RoleSessionName: session,
		ExternalID: p.settings["external_id"], DurationSeconds: int(seconds),
	}}
	value, err := sts.RetrieveWithCredContext(f.cc)
	return checkFetched("assume the role "+role, value, err)
}

// callerOfRole fetches the credentials with which p's role is assumed.
func (f *fetcher) callerOfRole(p *profile) (credentials.Value, error) {
	if p.has("source_profile") == p.has("credential_source") {
		return credentials.Value{}, errors.New("role_arn needs one of source_profile, credential_source and web_identity_token_file")
	}
	if name := p.settings["credential_source"]; name != "" {
		value, err := f.fromCredentialSource(name)
		return checkFetched("credential_source "+name, value, err)
	}
	from, err := p.files.profile(p.settings["source_profile"])
	if err != nil {
		return credentials.Value{}, fmt.Errorf("source_profile: %w", err)
	}
	value, err := f.fromSourceProfile(p, from)
	if errors.Is(err, errNoCredentials) {
		err = errors.New(err.Error()) // p does describe credentials, so the search must end here.
	}
	return checkFetched("source_profile "+from.name, value, err)
}

func (f *fetcher) fromSourceProfile(p, from *profile) (credentials.Value, error) {
	if from.hasKeys() {
		return from.keys() // Keys end a chain of roles, so a profile can be its own source.
	}
	f.visited = append(f.visited, p.name)
	if slices.Contains(f.visited, from.name) {
		return credentials.Value{}, errors.New("the profiles form a loop")
	}
	return f.fromProfile(from)
}

// webIdentityFromEnvironment assumes the role that EKS gives to a service account.
func (f *fetcher) webIdentityFromEnvironment() (credentials.Value, error) {
	session := cmp.Or(os.Getenv("AWS_ROLE_SESSION_NAME"), defaultSessionName)
	value, err := f.webIdentity(os.Getenv("AWS_ROLE_ARN"), session, os.Getenv(webIdentityVariable))
	if err != nil && os.Getenv("AWS_ROLE_ARN") == "" {
		err = fmt.Errorf("%w (AWS_ROLE_ARN is not set)", err) // Some servers need none.
	}
	return checkFetched(webIdentityVariable, value, err)
}

func (f *fetcher) webIdentity(role, session, tokenFile string) (credentials.Value, error) {
	token, err := os.ReadFile(tokenFile)
	if err != nil {
		return credentials.Value{}, fmt.Errorf("read the web identity token: %w", err)
	}
	endpoint, _, err := f.findSTS()
	if err != nil {
		return credentials.Value{}, err
	}
	sts := credentials.STSWebIdentity{STSEndpoint: endpoint, RoleARN: role}
	sts.GetWebIDTokenExpiry = func() (*credentials.WebIdentityToken, error) {
		return &credentials.WebIdentityToken{Token: strings.TrimSpace(string(token))}, nil
	}
	// The provider has no field for the session's name, which a role's policy may test.
	value, err := sts.RetrieveWithCredContext(f.editingRequests(func(req *http.Request) {
		_ = req.ParseForm() // The provider has just encoded it.
		req.PostForm.Set("RoleSessionName", session)
		form := req.PostForm.Encode()
		req.Body, req.GetBody, req.ContentLength = io.NopCloser(strings.NewReader(form)), nil, int64(len(form))
	}))
	return checkFetched("assume the role "+role, value, err)
}

func (f *fetcher) singleSignOn(p *profile) (credentials.Value, error) {
	portal, err := f.configuredEndpoint("sso")
	if err != nil {
		return credentials.Value{}, err
	}
	provider := credentials.FileAWSCredentials{Profile: p.name}
	value, err := provider.RetrieveWithCredContext(f.editingRequests(func(req *http.Request) {
		if portal != nil { // The provider knows only Amazon's.
			req.URL.Scheme, req.URL.Host, req.Host = portal.Scheme, portal.Host, portal.Host
		}
	}))
	return checkFetched("single sign-on", value, err)
}

// findSTS returns the address of STS, and the region for which to sign.
func (f *fetcher) findSTS() (endpoint, region string, err error) {
	region = cmp.Or(regionFromEnvironment(), f.selected.settings["region"], "us-east-1")
	configured, err := f.configuredEndpoint("sts")
	switch {
	case err != nil:
		return "", "", err
	case configured != nil:
		return configured.String(), region, nil
	case strings.HasPrefix(region, "cn-"):
		return "https://sts." + region + ".amazonaws.com.cn", region, nil
	}
	return "https://sts." + region + ".amazonaws.com", region, nil
}

// configuredEndpoint returns the address that the user gave to a service, or nil.
func (f *fetcher) configuredEndpoint(service string) (*url.URL, error) {
	if address := endpointFromEnvironment(service); address != "" {
		return parseEndpoint(address)
	}
	address, err := f.selected.endpoint(service)
	if err != nil || address == "" {
		return nil, err
	}
	return parseEndpoint(address)
}

// editingRequests returns a context for a provider in which edit sees each
// request before it is sent.
func (f *fetcher) editingRequests(edit func(*http.Request)) *credentials.CredContext {
	client := *cmp.Or(f.cc.Client, http.DefaultClient)
	client.Transport = editingTransport{cmp.Or(client.Transport, http.DefaultTransport), edit}
	return &credentials.CredContext{Client: &client, Context: f.cc.Context}
}

type editingTransport struct {
	next http.RoundTripper
	edit func(*http.Request)
}

func (t editingTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	req = req.Clone(req.Context())
	t.edit(req)
	return t.next.RoundTrip(req)
}
