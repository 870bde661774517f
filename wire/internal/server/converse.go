package server

import (
	"context"
	"io"
	"time"

	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

// converse holds the conversation of an admitted request: the server advertises,
// and then it answers the commands that it reads from in.
//
// Over HTTP those two halves are separate requests. The first is AdvertiseOnly.
// The others are Stateless, and each of them carries one command.
func (x *exchange) converse(ctx context.Context, in io.Reader) error {
	limits, err := x.requestLimits(ctx)
	if err != nil {
		return err
	}
	x.in = request.NewReader(in, limits)
	defer x.in.Release()

	if x.req.AdvertiseOnly {
		return x.advertise(ctx)
	}
	if !x.req.Stateless {
		if err := x.advertise(ctx); err != nil {
			return err
		}
		x.finishCommand(ctx, nil)
	}
	return x.answerCommands(ctx)
}

// advertise tells the client what the server can do. Before version 2, that
// includes a list of the refs.
func (x *exchange) advertise(ctx context.Context) error {
	x.record.Command = "advertise"
	if x.version() == 1 {
		x.out.Line("version 1")
	}
	if x.req.Push {
		return x.advertisePush(ctx)
	}
	return x.advertiseFetch(ctx)
}

// answerCommands answers until the client has no more to ask. Only version 2
// allows more than one command on a connection. The caller of converse finishes
// the record of the last one.
func (x *exchange) answerCommands(ctx context.Context) error {
	for {
		// The wait for a command does not count towards its duration.
		if _, err := x.in.Rest().Peek(1); err == nil {
			x.started = time.Now()
		}
		err := x.answerCommand(ctx)
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return err
		}
		if x.req.Stateless || x.version() != 2 {
			return nil
		}
		x.in.Release()
		x.finishCommand(ctx, nil)
		x.out.SetMode(protocol.Plain)
	}
}

// answerCommand reads one command and answers it. It returns io.EOF if the client
// has nothing to ask.
func (x *exchange) answerCommand(ctx context.Context) error {
	switch {
	case x.req.Push:
		return x.answerPush(ctx)
	case x.version() == 2:
		return x.answerV2Command(ctx)
	default:
		return x.answerV0Fetch(ctx)
	}
}

// version returns the version of the protocol to speak. Version 2 has no push, so a
// pusher that asks for it gets version 0.
func (x *exchange) version() int {
	version := protocol.Version(x.req.Protocol)
	if version == 2 && x.req.Push {
		return 0
	}
	return version
}
