package s3client

import (
	"crypto/sha1"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/minio/minio-go/v7"
)

// TestMain makes the test binary serve as a credential_process. It also takes
// the network from code that would bypass a test's own transport.
func TestMain(m *testing.M) {
	switch os.Getenv("S3CLIENT_TEST_PROCESS") {
	case "works":
		fmt.Printf(`{"Version":1,"AccessKeyId":"PROCESS%d","SecretAccessKey":"hunter2"}`, len(os.Args)-1)
	case "babbles":
		fmt.Print("hunter2")
	case "fails":
		fmt.Fprintln(os.Stderr, "the vault is locked")
		os.Exit(1)
	default:
		http.DefaultTransport = inProcess(func(_ http.ResponseWriter, r *http.Request) {
			panic("a request bypassed the test's transport: " + r.URL.String())
		})
		minio.DefaultTransport = func(bool) (*http.Transport, error) {
			return nil, errors.New("these tests open no socket")
		}
		m.Run()
	}
}

// A mockAWS plays S3, STS, the sign-on portal and the metadata services. Each
// key that it hands out spells how it was obtained.
type mockAWS struct {
	requests []string // Each as "SERVICE HOST".
	signer   string   // The key and region of the last request to S3.
	url      string   // Of the last request to S3.
	stsDown  bool
}

var signature = regexp.MustCompile(`Credential=([^/]*)/\d+/([^/]*)/`)

func (m *mockAWS) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	key, region := "anonymous", ""
	if match := signature.FindStringSubmatch(r.Header.Get("Authorization")); match != nil {
		key, region = match[1], match[2]
	}
	expiry := time.Now().Add(time.Hour).UTC()
	service := "metadata"
	switch action := r.PostFormValue("Action"); {
	case action != "":
		service = "sts"
		role := r.PostFormValue("RoleArn")
		if role == "forbidden" || role == "" || m.stsDown {
			refuse(w, http.StatusForbidden, "AccessDenied")
			break
		}
		issued := strings.Join([]string{key + r.PostFormValue("WebIdentityToken"), role, r.PostFormValue("RoleSessionName") + r.PostFormValue("ExternalId")}, "+")
		if role == "keyless" {
			issued = ""
		}
		fmt.Fprintf(w, `<%[1]sResponse xmlns="https://sts.amazonaws.com/doc/2011-06-15/"><%[1]sResult><Credentials><AccessKeyId>%s</AccessKeyId>
			<SecretAccessKey>hunter2</SecretAccessKey><Expiration>%s</Expiration></Credentials></%[1]sResult></%[1]sResponse>`, action, issued, expiry.Format(time.RFC3339))
	case r.URL.Path == "/federation/credentials":
		service = "sso"
		fmt.Fprintf(w, `{"roleCredentials":{"accessKeyId":"SSO","secretAccessKey":"hunter2","expiration":%d}}`, expiry.UnixMilli())
	case r.URL.Path == "/latest/api/token":
	case strings.HasSuffix(r.URL.Path, "/security-credentials/"):
		fmt.Fprint(w, "role")
	case strings.HasSuffix(r.URL.Path, "/role"):
		fmt.Fprintf(w, `{"Code":"Success","AccessKeyId":"ROLE%s","SecretAccessKey":"hunter2","Expiration":%q}`, r.Header.Get("Authorization"), expiry.Format(time.RFC3339))
	case r.URL.Query().Has("location"):
		service = "location"
		fmt.Fprint(w, "<LocationConstraint>eu-west-3</LocationConstraint>")
	default:
		service, m.signer, m.url = "s3", key+" "+region, r.URL.String()
		(&mockS3{object: new(mockObject)}).ServeHTTP(w, r)
	}
	m.requests = append(m.requests, service+" "+r.URL.Host)
}

// A user is a home folder and variables. In all fields "|" ends a line, and in
// config and env "~" stands for the home folder.
type user struct{ config, credentials, env, query string }

func (u user) open(t *testing.T) (*Bucket, *mockAWS, error) {
	isolate(t, "AWS_CONFIG_FILE=", "AWS_SHARED_CREDENTIALS_FILE=")
	home := os.Getenv("HOME")
	expand := strings.NewReplacer("|", "\n", "~", home, "SELF", os.Args[0]).Replace
	for _, entry := range strings.Split(expand(u.env), "\n") {
		if name, value, ok := strings.Cut(entry, "="); ok {
			t.Setenv(name, value)
		}
	}
	login := func(session string) string { return fmt.Sprintf(".aws/sso/cache/%x.json", sha1.Sum([]byte(session))) }
	for name, content := range map[string]string{
		".aws/config": expand(u.config), ".aws/credentials": expand(u.credentials), "token": "TOKEN", "other": "[default]\n" + expand(keysOf("OTHER")),
		login("fresh"): `{"accessToken":"hunter2","expiresAt":"2999-01-01T00:00:00Z","region":"r"}`,
		login("stale"): `{"accessToken":"hunter2","expiresAt":"1999-01-01T00:00:00Z","region":"r"}`,
	} {
		writeFile(t, filepath.Join(home, name), content)
	}
	aws := new(mockAWS)
	b, err := Open("s3://bucket"+u.query, &Options{Transport: inProcess(aws.ServeHTTP)})
	return b, aws, err
}

func (u user) request(t *testing.T) (*mockAWS, error) {
	b, aws, err := u.open(t)
	if err != nil {
		return aws, err
	}
	return aws, b.Confirm(t.Context(), "key", 0)
}

func writeFile(t *testing.T, path, content string) {
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600)); err != nil {
		t.Fatal(err)
	}
}

func keysOf(name string) string {
	return "aws_access_key_id = " + name + "|aws_secret_access_key = hunter2|"
}

const (
	envKeys     = "AWS_ACCESS_KEY_ID=ENV|AWS_SECRET_ACCESS_KEY=hunter2|"
	webIdentity = "AWS_WEB_IDENTITY_TOKEN_FILE=~/token|AWS_ROLE_ARN=pod|"
	ecs         = "AWS_CONTAINER_CREDENTIALS_FULL_URI=http://127.0.0.1:4/role|"
	podIdentity = "AWS_CONTAINER_CREDENTIALS_FULL_URI=http://127.0.0.1:4/role|AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE=~/token|"
	sso         = "[default]|sso_account_id=1|sso_role_name=r|sso_session="
	instance    = "?credentials=instance"
)

func TestCredentials(t *testing.T) {
	base := "[base]|" + keysOf("BASE")
	for name, c := range map[string]struct {
		user
		key      string
		metadata bool
	}{
		"nothing":             {user{}, "anonymous", false},
		"only a region":       {user{config: "[default]|region=r"}, "anonymous", false},
		"anonymous by choice": {user{env: envKeys + ecs, query: "?credentials=anonymous"}, "anonymous", false},
		"keys need no files":  {user{env: envKeys + ecs + "AWS_PROFILE=absent", config: "junk"}, "ENV", false},
		"AWS_CONFIG_FILE":     {user{env: "AWS_CONFIG_FILE=~/other"}, "OTHER", false},
		"AWS_DEFAULT_PROFILE": {user{env: "AWS_DEFAULT_PROFILE=base", credentials: base}, "BASE", false},
		"file syntax":         {user{env: "AWS_PROFILE=a", config: "\ufeff# x|[ profile  a ] ; y\r|  AWS_Access_Key_Id: 'A' # z\r|  aws_secret_access_key=s"}, "A", false},
		"both files":          {user{config: "[default]|" + keysOf("CONFIG"), credentials: "[default]|" + keysOf("FILE")}, "FILE", false},
		"role":                {user{config: "[default]|role_arn=r|source_profile=base|role_session_name=s|external_id=x", credentials: base}, "BASE+r+sx", false},
		"own source":          {user{config: "[default]|role_arn=r|source_profile=default|" + keysOf("OWN")}, "OWN+r+gitkeel", false},
		"chain of roles":      {user{config: "[default]|role_arn=b|source_profile=a|[profile a]|role_arn=a|source_profile=base", credentials: base}, "BASE+a+gitkeel+b+gitkeel", false},
		"role from machine":   {user{config: "[default]|role_arn=r|credential_source=Ec2InstanceMetadata"}, "ROLE+r+gitkeel", true},
		"role from container": {user{config: "[default]|role_arn=r|credential_source=EcsContainer", env: ecs}, "ROLE+r+gitkeel", true},
		"web identity":        {user{env: webIdentity + "AWS_ROLE_SESSION_NAME=s"}, "anonymousTOKEN+pod+s", false},
		"same, as instance":   {user{env: webIdentity, query: instance}, "anonymousTOKEN+pod+gitkeel", false},
		"same, in a profile":  {user{env: webIdentity, config: "[default]|role_arn=r|web_identity_token_file=~/token"}, "anonymousTOKEN+r+gitkeel", false},
		"ECS":                 {user{env: ecs, query: instance}, "ROLE", true},
		"pod identity":        {user{env: podIdentity, query: instance}, "ROLETOKEN", true},
		"sign-on":             {user{config: sso + "fresh"}, "SSO", false},
		"process":             {user{config: `[default]|credential_process="SELF"`, env: "S3CLIENT_TEST_PROCESS=works"}, "PROCESS0", false},
		"process with quotes": {user{config: `[default]|credential_process="SELF" 'a b' ""`, env: "S3CLIENT_TEST_PROCESS=works"}, "PROCESS2", false},
	} {
		t.Run(name, func(t *testing.T) {
			aws, err := c.request(t)
			if err != nil || !strings.HasPrefix(aws.signer, c.key+" ") {
				t.Errorf("signed by %q, want %s: %v", aws.signer, c.key, err)
			}
			if strings.Contains(fmt.Sprint(aws.requests), "metadata") != c.metadata {
				t.Errorf("requests: %q", aws.requests)
			}
		})
	}
}

func TestUnusableCredentialsNameTheCause(t *testing.T) {
	base, process := "[base]|"+keysOf("BASE"), `[default]|credential_process="SELF" x`
	for cause, u := range map[string]user{
		`"absent" is in neither`:            {env: "AWS_PROFILE=absent"},
		"it has no credentials":             {env: "AWS_PROFILE=a", config: "[profile a]|region=r"},
		"needs both aws_access_key_id":      {config: "[default]|" + keysOf("A"), credentials: "[default]|aws_secret_access_key=hunter2"},
		"credentials: line 2":               {credentials: "[default]|hunter2"},
		"config: line 1":                    {config: "hunter2", env: envKeys + "AWS_ENDPOINT_URL="},
		"read the AWS settings":             {env: "AWS_CONFIG_FILE=~"},
		"AWS_SESSION_TOKEN is set":          {env: "AWS_SESSION_TOKEN=hunter2"},
		"AWS_ROLE_ARN is set":               {env: "AWS_ROLE_ARN=r"},
		"AWS_ROLE_ARN is not set":           {env: "AWS_WEB_IDENTITY_TOKEN_FILE=~/token"},
		"read the web identity token":       {env: webIdentity + "AWS_WEB_IDENTITY_TOKEN_FILE=~/absent"},
		"FULL_URI is set":                   {env: ecs},
		"add credentials=instance":          {env: podIdentity},
		"expired":                           {config: sso + "stale"},
		"aws sso login":                     {config: sso + "never"},
		"sso_role_name":                     {config: "[default]|sso_session=fresh"},
		"role_arn needs one of":             {config: "[default]|role_arn=r"},
		"has no role_arn":                   {config: "[default]|source_profile=base", credentials: base},
		`"gone" is in neither`:              {config: "[default]|role_arn=r|source_profile=gone"},
		"source_profile a: it has no":       {config: "[default]|role_arn=r|source_profile=a|[profile a]"},
		"loop":                              {config: "[default]|role_arn=r|source_profile=a|[profile a]|role_arn=r|source_profile=default"},
		"mfa_serial":                        {config: "[default]|role_arn=r|source_profile=base|mfa_serial=m", credentials: base},
		"assume the role forbidden":         {config: "[default]|role_arn=forbidden|source_profile=base", credentials: base},
		"lacks an access key":               {config: "[default]|role_arn=keyless|source_profile=base", credentials: base},
		"neither AWS_CONTAINER_CREDENTIALS": {config: "[default]|role_arn=r|credential_source=EcsContainer"},
		"AWS_EC2_METADATA_DISABLED":         {config: "[default]|role_arn=r|credential_source=Ec2InstanceMetadata", env: "AWS_EC2_METADATA_DISABLED=true"},
		"login_session":                     {config: "[default]|login_session=x"},
		"the vault is locked":               {config: process, env: "S3CLIENT_TEST_PROCESS=fails"},
		"not credentials in JSON":           {config: process, env: "S3CLIENT_TEST_PROCESS=babbles"},
		"no section [services s]":           {config: "[default]|services=s", env: "AWS_ENDPOINT_URL="},
		`addressing_style is "dns"`:         {config: "[default]|s3=|  addressing_style=dns"},
		"cannot be a host name":             {query: "?addressing_style=virtual"},
	} {
		t.Run("", func(t *testing.T) {
			aws, err := u.request(t)
			if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "hunter2") || errors.Is(err, fs.ErrNotExist) {
				t.Errorf("want the cause %q: %v", cause, err)
			}
			for _, request := range aws.requests {
				if !strings.HasPrefix(request, "sts ") {
					t.Errorf("%s: a request went to %s", cause, request)
				}
			}
		})
	}
}

func TestRefusalSaysThatTheRequestWasAnonymous(t *testing.T) {
	isolate(t)
	b := openMock(t, func(w http.ResponseWriter, _ *http.Request) { refuse(w, http.StatusForbidden, "AccessDenied") })
	for _, err := range []error{b.Check(t.Context()), b.Confirm(t.Context(), "key", 0), b.Upload(t.Context(), "key", 0, strings.NewReader(""))} {
		if !strings.Contains(fmt.Sprint(err), "anonymous") || !strings.Contains(fmt.Sprint(err), os.Getenv("AWS_CONFIG_FILE")) {
			t.Error(err)
		}
	}
}

func TestCredentialsAreRenewed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, aws, err := user{env: webIdentity}.open(t)
		if err != nil {
			t.Fatal(err)
		}
		for i, step := range []struct {
			wait           time.Duration
			stsDown, works bool
			requests       int
		}{
			{0, false, true, 2},
			{40 * time.Minute, false, true, 1},
			{10 * time.Minute, true, true, 2}, // The renewal fails, and the old credentials still serve.
			{time.Second, true, true, 1},
			{10 * time.Minute, true, false, 1},
			{0, false, true, 2},
		} {
			time.Sleep(step.wait)
			aws.requests, aws.stsDown = nil, step.stsDown
			if err := b.Confirm(t.Context(), "key", 0); (err == nil) != step.works || len(aws.requests) != step.requests {
				t.Errorf("step %d: %v, with the requests %q", i, err, aws.requests)
			}
		}
	})
}

func TestRewrittenKeysAreUsed(t *testing.T) {
	b, aws, err := user{}.open(t)
	if err != nil {
		t.Fatal(err)
	}
	for _, key := range []string{"FIRST", "SECOND"} {
		writeFile(t, credentialsPath(), strings.ReplaceAll("[default]|"+keysOf(key), "|", "\n"))
		if err := b.Confirm(t.Context(), "key", 0); err != nil || !strings.HasPrefix(aws.signer, key) {
			t.Errorf("signed by %q, want %s: %v", aws.signer, key, err)
		}
	}
}

func TestEndpointRegionAndAddressing(t *testing.T) {
	const (
		unset   = envKeys + "AWS_ENDPOINT_URL=|AWS_DEFAULT_REGION=|"
		named   = envKeys + "AWS_ENDPOINT_URL=https://s3.invalid|"
		virtual = "[default]|s3 =|  addressing_style = virtual|region = r"
	)
	for want, u := range map[string]user{
		"http://a.invalid/bucket/key ENV r":          {env: unset, config: "[default]|endpoint_url=http://a.invalid|region=r"},
		"http://b.invalid/bucket/key ENV eu-west-3":  {env: unset, config: "[default]|endpoint_url=http://a.invalid|services=s|[services s]|s3=| endpoint_url=http://b.invalid"},
		"https://s3.invalid/bucket/key ENV fallback": {env: named, config: "[default]|endpoint_url=http://a.invalid|region=r"},
		"https://bucket.s3.invalid/key ENV fallback": {env: named, query: "?addressing_style=virtual"},
		"https://bucket.s3.invalid/key ENV r":        {env: named + "AWS_DEFAULT_REGION=", config: virtual},
		"https://s3.invalid/bucket/key ENV u":        {env: named, config: virtual, query: "?addressing_style=path&region=u"},
		"http://127.0.0.1:1/bucket/key ENV fallback": {env: envKeys, config: virtual},
	} {
		t.Run("", func(t *testing.T) {
			aws, err := u.request(t)
			if got := aws.url + " " + aws.signer; err != nil || !strings.HasSuffix(got, want) {
				t.Errorf("got %s, want %s: %v", got, want, err)
			}
		})
	}
}

func TestEndpointsOfCredentialServices(t *testing.T) {
	for want, u := range map[string]user{
		"sts 127.0.0.1:1": {env: webIdentity},
		"sts 127.0.0.1:5": {env: webIdentity + "AWS_ENDPOINT_URL_STS=http://127.0.0.1:5"},
		"sts 127.0.0.1:6": {env: webIdentity + "AWS_ENDPOINT_URL=", config: "[default]|endpoint_url=http://127.0.0.1:6"},
		"sso 127.0.0.1:7": {env: "AWS_ENDPOINT_URL_SSO=http://127.0.0.1:7", config: sso + "fresh"},
	} {
		t.Run("", func(t *testing.T) {
			if aws, err := u.request(t); err != nil || aws.requests[0] != want {
				t.Errorf("requests %q, want %s: %v", aws.requests, want, err)
			}
		})
	}
}

// The defaults are Amazon's addresses, so this test only computes them.
func TestDefaults(t *testing.T) {
	// The bucket's own region counts, and not the user's, if Amazon can be asked for it.
	for region, want := range map[string][2]string{
		"us-west-2":  {"", "https://sts.us-west-2.amazonaws.com"},
		"cn-north-1": {"cn-north-1", "https://sts.cn-north-1.amazonaws.com.cn"},
	} {
		isolate(t, "AWS_ENDPOINT_URL=", "AWS_DEFAULT_REGION=")
		writeFile(t, configPath(), "[default]\nregion="+region)
		server, err := findServer(&bucketURL{bucket: "bucket"}, new(Options))
		if err != nil {
			t.Fatal(err)
		}
		sts, _, err := (&fetcher{selected: &profile{settings: section{"region": region}}}).findSTS()
		if got := [2]string{server.region, sts}; err != nil || got != want {
			t.Errorf("%s: got %q, want %q: %v", region, got, want, err)
		}
	}
	isolate(t, "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI=/role")
	if containerVariable() == "" {
		t.Error("the variable of ECS goes unnoticed")
	}
}

func FuzzParseSections(f *testing.F) {
	f.Add("[profile a] # x\ns3 =\n  addressing_style = 'path'\n")
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := parseSections(text); err != nil && !errors.Is(err, errMalformed) {
			t.Error(err)
		}
	})
}
