package pgkeel

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// Several replicas may be draining at once, but a service that always asks for another stream must
// not hold a call for ever.
const (
	maxReopenings  = 8
	reopeningDelay = 20 * time.Millisecond
)

// A stream is one gRPC call of any kind. Unary calls are opened as streams too, since that tells a
// call that never had a connection from one that may have run.
type stream struct {
	grpc.ClientStream
	channel *channel
	link    *link
	token   string
	// The stream lasts until abort is called, which its owner must do in the end.
	life  context.Context
	abort context.CancelCauseFunc
}

// open starts a call. The context limits only the wait for a connection.
func (c *channel) open(ctx context.Context, method string) (*stream, *Failure) {
	for attempt := 0; ; attempt++ {
		s, failure := c.openOnce(ctx, method)
		if failure == nil || failure.cause != errLinkFull || attempt == maxReopenings {
			return s, failure
		}
	}
}

func (c *channel) openOnce(ctx context.Context, method string) (*stream, *Failure) {
	s := &stream{channel: c}
	s.life, s.abort = context.WithCancelCause(context.Background())
	var err error
	if s.token, err = c.endpoint.readToken(); err == nil {
		err = c.borrowLink(s)
	}
	if err != nil {
		s.abort(nil)
		return nil, newFailure(pb.FailureCode_FAILURE_CODE_UNAUTHENTICATED, NotExecuted,
			fmt.Sprintf("The credentials are unusable: %v.", err), "Check the files that the URL names.")
	}
	context.AfterFunc(s.life, func() { c.returnLink(s.link) })
	call := s.life
	if s.token != "" {
		call = metadata.AppendToOutgoingContext(call, "authorization", "Bearer "+s.token)
	}
	// A session's header would put its later, untraced steps into the trace of its first.
	shape := shapeOf(method)
	if parent := traceparent(ctx); parent != "" && !shape.ClientStreams {
		call = metadata.AppendToOutgoingContext(call, "traceparent", parent)
	}

	stop := context.AfterFunc(ctx, func() { s.abort(ctx.Err()) })
	s.ClientStream, err = s.link.NewStream(call, shape, method)
	if c.noteOpened(s); !stop() {
		return nil, interrupted(ctx.Err(), NotExecuted)
	}
	if context.Cause(s.life) == errLinkFull {
		failure := newFailure(pb.FailureCode_FAILURE_CODE_CONNECTION_FAILED, NotExecuted,
			fmt.Sprintf("Cannot use pgkeel at %s: %v.", c.endpoint.address, errLinkFull),
			"Check the limit on HTTP/2 streams of any proxy on the way.")
		failure.cause = errLinkFull
		return nil, failure
	}
	if err != nil {
		s.abort(nil)
		return nil, newFailure(pb.FailureCode_FAILURE_CODE_CONNECTION_FAILED, NotExecuted,
			fmt.Sprintf("Cannot reach pgkeel at %s: %s.", c.endpoint.address, s.quote(err)),
			"Check that pgkeel-server, not PostgreSQL, listens there, and that both sides agree on TLS.")
	}
	return s, nil
}

func shapeOf(method string) *grpc.StreamDesc {
	for _, shape := range pb.DatabaseService_ServiceDesc.Streams {
		if shape.StreamName == path.Base(method) {
			return &shape
		}
	}
	return &grpc.StreamDesc{} // unary
}

// ask starts a call that has one request, and waits for its first response. The request is made
// anew for each attempt, so that it can say how much time is left.
func (c *channel) ask(b budget, method string, request func() any, response any, ifLost Outcome) (*stream, *Failure) {
	for attempt := 0; ; attempt++ {
		if b.Err() != nil {
			return nil, interrupted(b.Err(), NotExecuted)
		}
		s, failure := c.open(b, method)
		if failure != nil {
			return nil, failure
		}
		stop := context.AfterFunc(b, func() { s.abort(b.Err()) })
		_ = s.SendMsg(request()) // if it fails, the receive says why
		_ = s.CloseSend()
		err := s.RecvMsg(response)
		if stop(); err == nil {
			return s, nil
		}
		failure = s.explain(err, ifLost)
		s.abort(nil)
		if !mayReopen(b, failure, attempt) {
			return nil, b.blame(failure)
		}
	}
}

// call is ask for a unary call.
func (c *channel) call(b budget, method string, request func() any, response any, ifLost Outcome) *Failure {
	s, failure := c.ask(b, method, request, response, ifLost)
	if failure == nil {
		s.abort(nil)
	}
	return failure
}

// explain words the error that ended the stream, and must come before the owner's last abort. Where
// the service gave no account, the outcome is ifLost.
func (s *stream) explain(err error, ifLost Outcome) *Failure {
	ending := status.Convert(err)
	for _, detail := range ending.Details() {
		if account, ok := detail.(*pb.Failure); ok {
			failure := &Failure{Failure: account}
			if failure.asksForAnotherStream() {
				s.channel.retire(s.link)
			}
			return failure
		}
	}
	if cause := context.Cause(s.life); cause != nil {
		return interrupted(cause, ifLost)
	}
	code, suggestion := pb.FailureCode_FAILURE_CODE_CONNECTION_FAILED,
		"Check the service and the network path to it."
	switch ending.Code() {
	case codes.Unauthenticated:
		code, suggestion = pb.FailureCode_FAILURE_CODE_UNAUTHENTICATED, "Check the credentials."
	case codes.PermissionDenied:
		code, suggestion = pb.FailureCode_FAILURE_CODE_PERMISSION_DENIED, "Check the caller's rights."
	case codes.Unimplemented:
		code, suggestion = pb.FailureCode_FAILURE_CODE_INTERNAL,
			"Check that this address leads to pgkeel, and its version."
	}
	return newFailure(code, ifLost, fmt.Sprintf("The call to pgkeel at %s broke off: %s.",
		s.channel.endpoint.address, s.quote(err)), suggestion)
}

// quote returns gRPC's words for an error. A proxy may have put the request's headers in them.
func (s *stream) quote(err error) string {
	if errors.Is(err, io.EOF) {
		return "it ended without an answer"
	}
	words := status.Convert(err).Message()
	if s.token == "" {
		return words
	}
	return strings.ReplaceAll(words, s.token, "[token]")
}

// mayReopen reports whether to send a call again on a new stream, after the pause that is due.
// Attempts count from 0.
func mayReopen(ctx context.Context, failure *Failure, attempt int) bool {
	return failure != nil && failure.asksForAnotherStream() && attempt < maxReopenings &&
		sleep(ctx, time.Duration(attempt)*reopeningDelay)
}

// sleep reports whether the context outlasted the delay.
func sleep(ctx context.Context, delay time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(delay):
		return true
	}
}
