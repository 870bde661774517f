package receive

import (
	"context"
	"errors"
	"strings"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/server/served"
)

// fixedCapabilities are those that no setting turns off.
const fixedCapabilities = "report-status report-status-v2 delete-refs side-band-64k quiet ofs-delta"

// Advertise opens the conversation: it lists the refs and the server's capabilities.
func Advertise(ctx context.Context, repo *served.Repo, out *protocol.Mux) error {
	caps := []string{fixedCapabilities}
	if repo.Bool("receive.advertiseAtomic", true) {
		caps = append(caps, "atomic")
	}
	if repo.Bool("receive.advertisePushOptions", true) {
		caps = append(caps, "push-options")
	}
	caps = append(caps, repo.Capabilities()...)
	odbs, err := repo.ODBWords(ctx)
	if err := errors.Join(err, repo.Err()); err != nil {
		return err
	}
	for _, word := range odbs {
		caps = append(caps, "odb="+word)
	}
	return repo.Advertise(ctx, out, caps, false)
}

// AdvertiseUnborn opens the conversation for a repository that the push will
// create. It offers both object formats, because the push decides the format.
//
// A client with a SHA-256 repository misreads the usual line for "no refs" here. So
// the capabilities are attached to a ".have" line, for an object that no one has.
func AdvertiseUnborn(out *protocol.Mux) error {
	out.Line(strings.Repeat("ff", object.SHA1.Size()), " .have\x00", fixedCapabilities,
		" atomic push-options object-format=sha1 object-format=sha256 agent=", protocol.Agent)
	out.Mark(pktline.Flush)
	return out.Send()
}
