package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

func (a *app) updateRefCommand() *cobra.Command {
	var stdin bool
	var message string
	cmd := &cobra.Command{
		Use:   "update-ref [-m MESSAGE] --stdin",
		Short: "Change refs, all or none",
		Long: `Change refs, all or none, by the lines of standard input:

  update REF NEW [OLD]
  create REF NEW
  delete REF [OLD]
  verify REF [OLD]

A zero or empty value means that the ref does not exist. The lines start,
prepare, commit and abort make several transactions, as in git.`,
		Example: "  echo 'create refs/heads/topic main~2' | gitkeel update-ref --stdin",
		Args:    between(0, 0),
	}
	cmd.RunE = a.inRepo(func(ctx context.Context, repo *storage.Repository, _ []string) error {
		if !stdin {
			return usageError(cmd, errors.New("update-ref needs --stdin"))
		}
		s := &refSession{repo: repo, out: a.out, tx: refs.Transaction{Message: message}}
		defer s.abort()
		err := eachLine(ctx, &wholeLines{in: cmd.InOrStdin()}, a.out, func(line string) error { return s.do(ctx, line) })
		if err == nil && !s.explicit {
			err = s.commit(ctx)
		}
		return err
	})
	cmd.Flags().BoolVar(&stdin, "stdin", false, "read the updates from standard input")
	cmd.Flags().StringVarP(&message, "message", "m", "", "the `MESSAGE` for reflogs")
	return cmd
}

// wholeLines is a reader that fails if the input ends inside a line. A line that
// was cut short could name another ref than was meant, or lack its old value.
type wholeLines struct {
	in      io.Reader
	midLine bool
}

func (w *wholeLines) Read(p []byte) (int, error) {
	n, err := w.in.Read(p)
	if n > 0 {
		w.midLine = p[n-1] != '\n'
	}
	if err == io.EOF && w.midLine {
		err = errors.New("the last line of input does not end in a newline")
	}
	return n, err
}

// refSession is the state of update-ref between lines.
type refSession struct {
	repo     *storage.Repository
	out      io.Writer
	tx       refs.Transaction
	explicit bool // The input has used start, prepare, commit or abort, so its end aborts and does not commit.
	closed   bool // The last line was commit or abort.

	// finish is set while a transaction is prepared and holds its locks. A nil
	// verdict commits the transaction, and an error aborts it.
	finish func(verdict error) error
}

// do carries out one line of input.
func (s *refSession) do(ctx context.Context, line string) (err error) {
	if s.closed && line != "start" {
		return fmt.Errorf("%q: the transaction is closed: start another", line)
	}
	if s.explicit && !s.closed && line == "start" {
		return errors.New("a transaction has already been started")
	}
	s.closed = line == "commit" || line == "abort"
	switch line {
	case "start":
	case "prepare":
		err = s.prepare(ctx)
	case "commit":
		err = s.commit(ctx)
	case "abort":
		s.abort()
	default:
		return s.addUpdate(ctx, line)
	}
	s.explicit = true
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(s.out, "%s: ok\n", line)
	return err
}

// addUpdate adds an update, create, delete or verify line to the transaction.
func (s *refSession) addUpdate(ctx context.Context, line string) error {
	if s.finish != nil {
		return errors.New("a prepared transaction can only be committed or aborted")
	}
	u, err := s.parse(ctx, line)
	if err != nil {
		return fmt.Errorf("%q: %w", line, err)
	}
	s.tx.Updates = append(s.tx.Updates, u)
	return nil
}

// prepare locks the transaction's refs. UpdateRefs is a single call, so it runs
// in a goroutine and waits in its Prepared hook until finish gives the verdict.
func (s *refSession) prepare(ctx context.Context) error {
	if s.finish != nil {
		return errors.New("the transaction has already been prepared")
	}
	locked := make(chan struct{})
	verdict := make(chan error, 1)
	result := make(chan error, 1)
	tx := s.tx
	tx.Prepared = func(context.Context) error {
		close(locked)
		return <-verdict
	}
	go func() { result <- s.repo.UpdateRefs(ctx, tx) }()
	select {
	case err := <-result:
		return err
	case <-locked:
		s.finish = func(err error) error {
			verdict <- err
			return <-result
		}
		return nil
	}
}

func (s *refSession) commit(ctx context.Context) error {
	defer s.reset()
	if s.finish != nil {
		return s.finish(nil)
	}
	return s.repo.UpdateRefs(ctx, s.tx)
}

func (s *refSession) abort() {
	if s.finish != nil {
		_ = s.finish(errors.New("aborted"))
	}
	s.reset()
}

func (s *refSession) reset() { s.tx.Updates, s.finish = nil, nil }

func (s *refSession) parse(ctx context.Context, line string) (u refs.Update, err error) {
	words := strings.Split(line, " ")
	for i, word := range words {
		if text, err := strconv.Unquote(word); err == nil && word[0] == '"' {
			words[i] = text
		}
	}
	var values []*object.ID // Where the words after the ref's name go.
	var required int        // How many of those words there must be.
	switch words[0] {
	case "update":
		values, required = []*object.ID{&u.New, &u.Old}, 1
		u.Force = len(words) < 4 // No old value is given.
	case "create":
		values, required = []*object.ID{&u.New}, 1
	case "delete":
		values = []*object.ID{&u.Old}
		u.Force = len(words) < 3
	case "verify":
		values = []*object.ID{&u.Old}
		u.Verify = true
	default:
		return u, errors.New("unknown command: want update, create, delete, verify, start, prepare, commit or abort")
	}
	if len(words) < 2+required || len(words) > 2+len(values) {
		return u, errors.New("wrong number of arguments")
	}
	u.Name = words[1]
	for i, word := range words[2:] {
		if word == "" {
			continue
		}
		if *values[i], err = s.repo.Resolve(ctx, word); err != nil {
			return u, err
		}
	}
	if words[0] == "create" && u.New.IsZero() || words[0] == "delete" && !u.Force && u.Old.IsZero() {
		return u, errors.New("the value must not be zero")
	}
	return u, nil
}
