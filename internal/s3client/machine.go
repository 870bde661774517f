package s3client

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/minio/minio-go/v7/pkg/credentials"
)

// Only this file contacts a metadata service, of a machine or of a container. It
// does so on the user's request alone: credentials=instance, Options.InstanceRole,
// or a profile's credential_source.

// containerVariable returns the name of the variable with which ECS or EKS Pod
// Identity offers a role, or "".
func containerVariable() string {
	return firstSet("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "AWS_CONTAINER_CREDENTIALS_FULL_URI")
}

// machineRole is the source for credentials=instance. It takes the role of the
// pod's web identity, or else of the container, or else of the machine.
func machineRole(cc *credentials.CredContext) (credentials.Value, error) {
	selected, err := selectedProfile()
	if err != nil {
		selected = new(profile) // It could only add a region and endpoints.
	}
	fetch := &fetcher{cc: cc, selected: selected}
	if os.Getenv(webIdentityVariable) != "" {
		return fetch.webIdentityFromEnvironment()
	}
	return fetch.fromMetadataService()
}

// fromMetadataService asks the container's service if there is one, and else the
// machine's. AWS_WEB_IDENTITY_TOKEN_FILE must be unset, or the provider uses that.
func (f *fetcher) fromMetadataService() (credentials.Value, error) {
	var provider credentials.IAM
	origin := containerVariable()
	if origin == "" {
		origin = "the instance metadata service"
		endpoint := cmp.Or(os.Getenv("AWS_EC2_METADATA_SERVICE_ENDPOINT"), f.selected.settings["ec2_metadata_service_endpoint"])
		provider.Endpoint = strings.TrimSuffix(endpoint, "/")
	}
	value, err := provider.RetrieveWithCredContext(f.cc)
	return checkFetched(origin, value, err)
}

// fromCredentialSource fetches from the place that a profile's credential_source names.
func (f *fetcher) fromCredentialSource(name string) (credentials.Value, error) {
	var rival string // A variable that would make the provider take another role.
	switch name {
	case "Environment":
		fetch, err := environmentKeys()
		if err != nil {
			return credentials.Value{}, err
		}
		return fetch(f.cc)
	case "EcsContainer":
		if containerVariable() == "" {
			return credentials.Value{}, errors.New("neither AWS_CONTAINER_CREDENTIALS_RELATIVE_URI nor AWS_CONTAINER_CREDENTIALS_FULL_URI is set")
		}
		rival = firstSet(webIdentityVariable)
	case "Ec2InstanceMetadata":
		if strings.EqualFold(os.Getenv("AWS_EC2_METADATA_DISABLED"), "true") {
			return credentials.Value{}, errors.New("AWS_EC2_METADATA_DISABLED forbids it")
		}
		rival = cmp.Or(firstSet(webIdentityVariable), containerVariable())
	default:
		return credentials.Value{}, errors.New("expected Environment, EcsContainer or Ec2InstanceMetadata")
	}
	if rival != "" {
		return credentials.Value{}, fmt.Errorf("it cannot be used while %s is set", rival)
	}
	return f.fromMetadataService()
}
