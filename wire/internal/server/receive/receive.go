// Package receive is the service git-receive-pack. A push is unpacked into a
// quarantine, checked ref by ref, committed, and reported, in that order.
package receive

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
	"github.com/gitkeel/gitkeel/wire/internal/server/served"
)

const capabilities = "report-status report-status-v2 delete-refs side-band-64k quiet ofs-delta"

var errAtomic = errors.New("atomic push failure")

// Advertise opens the conversation.
func Advertise(ctx context.Context, repo *served.Repo, out *protocol.Mux) error {
	caps := []string{capabilities}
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
// create, in whichever object format it brings. In a SHA-256 repository git
// misreads the usual line for no refs, so the capabilities ride on a ".have" of
// an object that no one has.
func AdvertiseUnborn(out *protocol.Mux) error {
	out.Line(strings.Repeat("ff", object.SHA1.Size()), " .have\x00", capabilities,
		" atomic push-options object-format=sha1 object-format=sha256 agent=", protocol.Agent)
	out.Mark(pktline.Flush)
	return out.Send()
}

// Session is one push. It is not safe for concurrent use.
type Session struct {
	*request.Push
	repo      *served.Repo
	out       *protocol.Mux
	keepAlive time.Duration

	quarantine *storage.Quarantine
	pulse      *protocol.Pulse

	refused []error     // By update.
	aliases map[int]int // An update of a symbolic ref, and the equal one of its target.
	roots   []object.ID // The client's shallow commits that would be new to the repository.
}

// New returns the Session for a push whose commands have been read.
func New(repo *served.Repo, push *request.Push, out *protocol.Mux) (*Session, error) {
	if push.Format != repo.Format() {
		return nil, fmt.Errorf("mismatched object format: server %s; client %s", repo.Format(), push.Format)
	}
	s := &Session{Push: push, repo: repo, out: out, keepAlive: repo.KeepAlive(),
		refused: make([]error, len(push.Updates)), aliases: map[int]int{}}
	return s, repo.Err()
}

// Close discards whatever was not committed.
func (s *Session) Close() {
	if s.pulse != nil {
		s.pulse.Stop()
	}
	if s.quarantine != nil {
		s.quarantine.Close()
	}
}

// Unpack reads the pack, if there is one, and returns its number of objects.
// An error refuses every update.
func (s *Session) Unpack(ctx context.Context, in *bufio.Reader, maxSize int64) (objects int, err error) {
	if objects, err = s.unpack(ctx, in, maxSize); err != nil {
		for i := range s.Updates {
			s.Refuse(i, errors.New("unpacker error"))
		}
		return 0, err
	}
	s.requestRead()
	s.pulse.Settle()
	return objects, nil
}

func (s *Session) unpack(ctx context.Context, in *bufio.Reader, maxSize int64) (_ int, err error) {
	limit := "PushBytes"
	if s.repo.Int("receive.maxInputSize", 0) == maxSize {
		limit = "receive.maxInputSize"
	}
	fsck := s.repo.Bool("receive.fsckObjects", s.repo.Bool("transfer.fsckObjects", false))
	if err := s.repo.Err(); err != nil {
		return 0, err
	}
	if s.quarantine, err = s.repo.Quarantine(ctx); err != nil || !s.HasPack() {
		return 0, err
	}
	info, err := s.quarantine.AddPack(ctx, in, &storage.AddPackOptions{MaxSize: maxSize, Fsck: fsck, Progress: s.progress})
	if over, ok := errors.AsType[*pack.LimitError](err); ok && over.Limit == "MaxSize" {
		err = fmt.Errorf("the pack is over the limit %s (%d)", limit, maxSize)
	}
	return info.Objects, err
}

// requestRead starts the keepalives. Over HTTP, the first would end the request.
func (s *Session) requestRead() {
	if s.pulse == nil {
		s.pulse = protocol.StartPulse(s.out, s.keepAlive)
	}
}

func (s *Session) progress(p storage.Progress) {
	if s.pulse != nil && !s.Capabilities.Has("quiet") {
		s.pulse.Show(p.Stage, p.Done, p.Total)
	} else if p.Done == p.Total {
		s.requestRead() // The first stage is receiving.
	}
}

// Quarantined returns the repository with the pushed objects in it.
func (s *Session) Quarantined() *storage.Repository { return s.quarantine.Repository() }

// Refuse refuses an update, unless why is nil or it has been refused already.
func (s *Session) Refuse(i int, why error) {
	if s.refused[i] == nil {
		s.refused[i] = why
	}
}

// Refusal returns why an update was refused, or nil.
func (s *Session) Refusal(i int) error { return s.refused[i] }

// AnyAccepted reports whether any update has not been refused.
func (s *Session) AnyAccepted() bool { return slices.Contains(s.refused, nil) }

// spreadRefusals refuses the updates that fall with those that were refused.
func (s *Session) spreadRefusals() {
	for alias, target := range s.aliases {
		s.Refuse(alias, s.refused[target])
	}
	if s.Capabilities.Has("atomic") && slices.ContainsFunc(s.refused, func(err error) bool { return err != nil }) {
		for i := range s.refused {
			s.Refuse(i, errAtomic)
		}
	}
}

// Commit publishes the objects and moves the refs that have not been refused.
func (s *Session) Commit(ctx context.Context) error {
	s.spreadRefusals()
	var updates []refs.Update
	var places []int
	for i, u := range s.Updates {
		if _, alias := s.aliases[i]; !alias && s.refused[i] == nil {
			updates, places = append(updates, refs.Update{Name: u.Ref, Old: u.Old, New: u.New}), append(places, i)
		}
	}
	if len(updates) == 0 {
		return nil
	}
	refused, err := s.quarantine.Publish(ctx, updates, &storage.PublishOptions{
		Atomic: s.Capabilities.Has("atomic"), Message: "push", Shallow: s.roots,
		Warn: func(text string) { _ = s.out.Message("warning: " + text + "\n") }})
	if err != nil {
		return err
	}
	for n, why := range refused {
		s.Refuse(places[n], why)
	}
	s.spreadRefusals()
	return nil
}

// Report tells the client what became of the pack, "ok" or else why not, and of
// each ref. The report is a list of packets, inside the sideband if there is one.
func (s *Session) Report(unpack string, explain func(error) string) {
	if !s.Capabilities.Has("report-status") && !s.Capabilities.Has("report-status-v2") {
		return
	}
	if !s.Capabilities.Has("side-band-64k") {
		s.out.SetMode(protocol.Raw)
	}
	report := pktline.NewWriter(s.out)
	report.Line("unpack ", unpack)
	for i, u := range s.Updates {
		// Only an invalid name can hold a line break.
		name := strings.ReplaceAll(u.Ref, "\n", "?")
		if why := s.refused[i]; why != nil {
			report.Line("ng ", name, " ", explain(why))
		} else {
			report.Line("ok ", name)
		}
	}
	report.Mark(pktline.Flush)
	_ = report.Send() // The sideband's error sticks, and End returns it.
	_ = s.out.Send()
}

// End ends the conversation.
func (s *Session) End() error {
	if s.pulse != nil {
		s.pulse.Stop()
	}
	if s.Capabilities.Has("side-band-64k") {
		s.out.Mark(pktline.Flush)
	}
	return s.out.Send()
}
