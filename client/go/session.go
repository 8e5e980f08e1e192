package pgkeel

import (
	"sync"
	"time"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// How long a session that is being closed waits for the service to free its locks.
const closeTimeout = 5 * time.Second

// A session is a connection's state in the service. Its stream is opened when a step needs one, and
// again after it has ended, unless something was lost with it.
type session struct {
	channel *channel
	config  *config
	stream  *sessionStream // nil until it is needed

	inTransaction bool
	pinned        bool
	carried       bool // it has settings or a role, which the service applies on each connection
	// The last step failed while something was held. The service may have lost that, and would say
	// so only after the step, by ending the stream.
	inDoubt bool
	lost    *Failure // why the session is of no more use
}

// A sessionStream is always being read, so that its end is known before the next step is sent.
type sessionStream struct {
	*stream
	responses chan *pb.SessionResponse // closed at the end
	ending    error                    // set before that
	sending   sync.Mutex               // a cancel is sent from another goroutine
}

func (s *sessionStream) read() {
	defer close(s.responses)
	for {
		response := new(pb.SessionResponse)
		if s.ending = s.RecvMsg(response); s.ending != nil {
			return
		}
		select {
		case s.responses <- response:
		case <-s.life.Done():
			s.ending = s.life.Err()
			return
		}
	}
}

func (s *session) hasState() bool { return s.pinned || s.carried }

func (s *session) holds() bool { return s.inTransaction || s.hasState() }

// mustBeUsed reports whether a statement could go wrong by running anywhere else.
func (s *session) mustBeUsed() bool {
	return s.holds() || s.inDoubt || s.config.pin || s.lost != nil
}

// check returns a failure if the session has ended with a loss. It is for the time between steps.
func (s *session) check() *Failure {
	if s.stream != nil {
		select {
		case _, stray := <-s.stream.responses: // between steps, the service sends only the end
			if stray {
				s.dropStream()
			} else {
				s.takeEnd(NotExecuted)
			}
		default:
		}
	}
	if s.lost != nil {
		return connectionGone(s.lost)
	}
	return nil
}

// dropStream gives up a stream that has no step running.
func (s *session) dropStream() {
	s.stream.abort(nil)
	for range s.stream.responses {
	}
	s.takeEnd(NotExecuted)
}

// takeEnd returns why the stream ended, once its responses are closed.
func (s *session) takeEnd(ifLost Outcome) *Failure {
	failure := s.stream.explain(s.stream.ending, ifLost)
	s.stream.abort(nil)
	if s.holds() || (s.inDoubt && !failure.ReopenSession) {
		s.lost = failure
	}
	s.stream, s.inTransaction, s.pinned, s.carried, s.inDoubt = nil, false, false, false, false
	return failure
}

// start sends a step, and waits for the first part of its answer. The step then owns the budget,
// and must be finished before the next one starts. ifLost is its outcome should the stream break.
func (s *session) start(b budget, request *pb.SessionRequest, ifLost Outcome) *step {
	for attempt := 0; ; attempt++ {
		t := &step{session: s, budget: b, ifLost: ifLost}
		if t.failure = s.prepare(b, request); t.failure != nil {
			return t
		}
		t.send(request)
		if t.ahead = t.next(); t.ahead != nil || s.lost != nil {
			return t
		}
		// An old stream may have ended for a reason that a new one lacks, such as its token.
		wasStale := request.Options == nil && t.failure.Outcome == NotExecuted
		if !wasStale && !mayReopen(b, t.failure, attempt) {
			return t
		}
	}
}

// prepare sees to a stream, and completes the request for it.
func (s *session) prepare(b budget, request *pb.SessionRequest) *Failure {
	if failure := s.check(); failure != nil {
		return failure
	}
	if b.Err() != nil {
		return interrupted(b.Err(), NotExecuted)
	}
	request.Options = nil
	if s.stream == nil {
		opened, failure := s.channel.open(b, pb.DatabaseService_Session_FullMethodName)
		if failure != nil {
			return failure
		}
		s.stream = &sessionStream{stream: opened, responses: make(chan *pb.SessionResponse)}
		go s.stream.read()
		request.Options = s.config.callOptions()
		request.Options.LargeRowsUnpacked = true
		request.Options.Pinning = s.config.pinning
	}
	request.Pin = s.config.pin && !s.pinned
	request.Timeout = b.timeout()
	request.Traceparent = traceparent(b)
	return nil
}

// note takes in where a step has left the session.
func (s *session) note(ready *pb.Ready) {
	s.inDoubt = ready.Failure != nil && (s.holds() || s.inDoubt)
	s.inTransaction = ready.Transaction != pb.TransactionState_TRANSACTION_STATE_NONE
	s.pinned, s.carried = ready.Pinned, ready.Carried
}

// close rolls back what is open, and returns once the session's locks are free.
func (s *session) close() {
	if s.stream == nil {
		return
	}
	stream := s.stream
	s.stream = nil
	end := func() {
		defer stream.abort(nil)
		defer time.AfterFunc(closeTimeout, func() { stream.abort(nil) }).Stop()
		stream.sending.Lock()
		_ = stream.CloseSend() // it never fails
		stream.sending.Unlock()
		for range stream.responses {
		}
	}
	if s.holds() {
		end()
	} else {
		go end()
	}
}
