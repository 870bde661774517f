// Package receive is the service git-receive-pack, which takes a push.
//
// A push is a list of updates, each of which asks to move one ref, followed by a
// pack. The caller takes a [Session] through these steps:
//
//	Unpack      reads the pack into a quarantine, where no other request sees it
//	Check       refuses the updates that break a rule, or whose history is incomplete
//	Commit      publishes the objects, and moves the refs that were not refused
//	ChooseHead  points a new repository's HEAD at its first branch
//	Report      tells the client what became of each ref
//	End         ends the conversation
//
// Refusing an update is not an error. The Session keeps the first reason that each
// update is given, and goes on with the others. An error from a step ends the push.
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

var errAtomic = errors.New("atomic push failure")

// Session is one push. It is not safe for concurrent use.
type Session struct {
	*request.Push
	repo      *served.Repo
	out       *protocol.Mux
	keepAlive time.Duration

	quarantine *storage.Quarantine
	pulse      *protocol.Pulse // Nil until the whole request has been read.

	// refused[i] says why Updates[i] was refused. It is nil if it was not.
	refused []error

	// aliases is for a push that updates both a symbolic ref and its target in the
	// same way. It maps the index of the first update to that of the second. Only
	// the second is carried out, and the first shares its outcome.
	aliases map[int]int

	// shallowRoots are the client's shallow commits that will become shallow in the
	// repository too.
	shallowRoots []object.ID
}

// New returns the Session for a push whose commands have been read.
func New(repo *served.Repo, push *request.Push, out *protocol.Mux) (*Session, error) {
	if push.Format != repo.Format() {
		return nil, fmt.Errorf("mismatched object format: server %s; client %s", repo.Format(), push.Format)
	}
	s := &Session{
		Push:      push,
		repo:      repo,
		out:       out,
		keepAlive: repo.KeepAlive(),
		refused:   make([]error, len(push.Updates)),
		aliases:   map[int]int{},
	}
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

// Unpack opens the quarantine and reads the pack into it, if the push has one. It
// returns the number of objects. If it fails, every update is refused.
func (s *Session) Unpack(ctx context.Context, in *bufio.Reader, maxSize int64) (objects int, err error) {
	objects, err = s.fillQuarantine(ctx, in, maxSize)
	if err != nil {
		for i := range s.Updates {
			s.Refuse(i, errors.New("unpacker error"))
		}
		return 0, err
	}
	s.startPulse()
	s.pulse.Settle()
	return objects, nil
}

func (s *Session) fillQuarantine(ctx context.Context, in *bufio.Reader, maxSize int64) (objects int, err error) {
	limitName := "PushBytes"
	if s.repo.Int("receive.maxInputSize", 0) == maxSize {
		limitName = "receive.maxInputSize"
	}
	fsck := s.repo.Bool("transfer.fsckObjects", false)
	fsck = s.repo.Bool("receive.fsckObjects", fsck)
	if err := s.repo.Err(); err != nil {
		return 0, err
	}
	s.quarantine, err = s.repo.Quarantine(ctx)
	if err != nil {
		return 0, err
	}
	if !s.HasPack() {
		return 0, nil
	}
	info, err := s.quarantine.AddPack(ctx, in, &storage.AddPackOptions{MaxSize: maxSize, Fsck: fsck, Progress: s.showProgress})
	if over, ok := errors.AsType[*pack.LimitError](err); ok && over.Limit == "MaxSize" {
		return 0, fmt.Errorf("the pack is over the limit %s (%d)", limitName, maxSize)
	}
	return info.Objects, err
}

// startPulse starts to send progress and keepalives. Call it only once the whole
// request has been read, because over HTTP the first byte of the reply ends the request.
func (s *Session) startPulse() {
	if s.pulse == nil {
		s.pulse = protocol.StartPulse(s.out, s.keepAlive)
	}
}

// showProgress is told how the indexing of the pack goes. The first stage is
// receiving the pack, so the request has been read when that stage ends.
func (s *Session) showProgress(p storage.Progress) {
	if s.pulse == nil {
		if p.Done == p.Total {
			s.startPulse()
		}
		return
	}
	if !s.Capabilities.Has("quiet") {
		s.pulse.Show(p.Stage, p.Done, p.Total)
	}
}

// warn shows a line on the pusher's terminal.
func (s *Session) warn(text string) { _ = s.out.Message("warning: " + text + "\n") }

// Quarantined returns the repository with the pushed objects in it.
func (s *Session) Quarantined() *storage.Repository { return s.quarantine.Repository() }

// Refuse refuses Updates[i]. It does nothing if why is nil, or if that update has
// been refused already.
func (s *Session) Refuse(i int, why error) {
	if s.refused[i] == nil {
		s.refused[i] = why
	}
}

// Refusal returns why Updates[i] was refused, or nil.
func (s *Session) Refusal(i int) error { return s.refused[i] }

// AnyAccepted reports whether any update has not been refused.
func (s *Session) AnyAccepted() bool { return slices.Contains(s.refused, nil) }

// spreadRefusals refuses the updates that depend on a refused one. An alias depends
// on its target, and in an atomic push each update depends on all the others.
func (s *Session) spreadRefusals() {
	for alias, target := range s.aliases {
		s.Refuse(alias, s.refused[target])
	}
	isRefusal := func(why error) bool { return why != nil }
	if s.Capabilities.Has("atomic") && slices.ContainsFunc(s.refused, isRefusal) {
		for i := range s.refused {
			s.Refuse(i, errAtomic)
		}
	}
}

// Commit publishes the objects and moves the refs that have not been refused.
func (s *Session) Commit(ctx context.Context) error {
	s.spreadRefusals()
	var updates []refs.Update
	var indexes []int // Where each of updates is in s.Updates.
	for i, u := range s.Updates {
		_, isAlias := s.aliases[i]
		if isAlias || s.refused[i] != nil {
			continue
		}
		updates = append(updates, refs.Update{Name: u.Ref, Old: u.Old, New: u.New})
		indexes = append(indexes, i)
	}
	if len(updates) == 0 {
		return nil
	}
	refused, err := s.quarantine.Publish(ctx, updates, &storage.PublishOptions{
		Atomic:  s.Capabilities.Has("atomic"),
		Message: "push",
		Shallow: s.shallowRoots,
		Warn:    s.warn,
	})
	if err != nil {
		return err
	}
	for n, why := range refused {
		s.Refuse(indexes[n], why)
	}
	s.spreadRefusals()
	return nil
}

// Report tells the client what became of the pack and of each ref. packStatus is
// "ok", or else the reason why the pack was bad. explain words the refusals. The
// report is a list of packets, which travel inside the sideband if there is one.
func (s *Session) Report(packStatus string, explain func(error) string) {
	if !s.Capabilities.Has("report-status") && !s.Capabilities.Has("report-status-v2") {
		return
	}
	if !s.Capabilities.Has("side-band-64k") {
		s.out.SetMode(protocol.Raw)
	}
	report := pktline.NewWriter(s.out)
	report.Line("unpack ", packStatus)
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
	// s.out remembers a failure to write, and End returns it.
	_ = report.Send()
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
