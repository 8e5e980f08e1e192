package pgkeel

import (
	"context"
	"sync/atomic"
	"time"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// A step is one request on a session, and its answer.
type step struct {
	session *session
	budget  budget
	ifLost  Outcome

	stream  *sessionStream // nil unless the step is running
	ahead   *pb.SessionResponse
	unwatch func() bool
	// Set by the step's end or by giving up on it, whichever is first.
	settled atomic.Bool

	rowsAffected uint64 // of the last statement that finished
	failure      *Failure
}

// send starts the step, and from then on passes the end of its budget to the service.
func (t *step) send(request *pb.SessionRequest) {
	stream := t.session.stream
	t.stream = stream
	// Locked first, so that a cancel cannot overtake the request.
	stream.sending.Lock()
	defer stream.sending.Unlock()
	t.unwatch = context.AfterFunc(t.budget.Context, func() { t.cancelOn(stream, t.budget.grace()) })
	_ = stream.SendMsg(request) // if it fails, the reader learns why
}

// cancel stops the step, if it is still running.
func (t *step) cancel() {
	if t.stream != nil {
		go t.cancelOn(t.stream, cancelGrace)
	}
}

// cancelOn asks the service to stop the step, and cuts the stream if the step outlasts the grace.
func (t *step) cancelOn(stream *sessionStream, grace time.Duration) {
	time.AfterFunc(grace, func() {
		if t.settled.CompareAndSwap(false, true) {
			stream.abort(t.budget.Err())
		}
	})
	t.sendPart(stream, &pb.SessionRequest{
		Step: &pb.SessionRequest_Cancel_{Cancel: &pb.SessionRequest_Cancel{}}})
}

// sendPart sends a message that belongs to this step, and that must never reach the next.
func (t *step) sendPart(stream *sessionStream, part *pb.SessionRequest) {
	stream.sending.Lock()
	defer stream.sending.Unlock()
	if !t.settled.Load() {
		_ = stream.SendMsg(part)
	}
}

// next returns the next part of the answer, or nil once the step is over.
func (t *step) next() *pb.SessionResponse {
	if response := t.ahead; response != nil || t.stream == nil {
		t.ahead = nil
		return response
	}
	return t.take(<-t.stream.responses)
}

// answered reports, without waiting, whether next has something to say.
func (t *step) answered() bool {
	if t.ahead != nil || t.stream == nil {
		return true
	}
	select {
	case response := <-t.stream.responses:
		t.ahead = t.take(response)
		return true
	default:
		return false
	}
}

// take notes what a response says about the step. Nil is the end of the stream.
func (t *step) take(response *pb.SessionResponse) *pb.SessionResponse {
	if response.GetChunk().GetCommandTag() != "" {
		t.rowsAffected = response.Chunk.RowsAffected
	}
	if response != nil && response.Ready == nil {
		return response
	}
	t.unwatch()
	t.stream = nil
	givenUp := t.settled.Swap(true)
	if response == nil {
		t.failure = t.session.takeEnd(t.ifLost)
		return nil
	}
	if response.Ready.Failure != nil {
		t.failure = &Failure{Failure: response.Ready.Failure}
	}
	t.session.note(response.Ready)
	if givenUp {
		t.session.dropStream()
	}
	return response
}

// nextChunk passes over all else. It refuses a COPY FROM STDIN, for which it has no data.
func (t *step) nextChunk() *pb.Result {
	for response := t.next(); response != nil; response = t.next() {
		if response.CopyReady && response.Ready == nil {
			t.abandon(errCopyWithoutData)
		}
		if response.Chunk != nil {
			return response.Chunk
		}
	}
	return nil
}

// abandon stops the step over a fault on this side, which becomes the cause of its failure.
func (t *step) abandon(cause error) {
	t.cancel()
	for t.next() != nil {
	}
	outcome := Committed
	if t.failure != nil {
		outcome = t.failure.Outcome
	} else if t.session.inTransaction {
		outcome = Unknown // it has run, and the transaction decides
	}
	t.failure = newFailure(pb.FailureCode_FAILURE_CODE_CANCELLED, outcome,
		"The statement was stopped: "+cause.Error()+".", "")
	t.failure.cause = cause
}

// finish reads the rest of the answer, and returns the step's failure.
func (t *step) finish() *Failure {
	for t.nextChunk() != nil {
	}
	defer t.budget.release()
	return t.budget.blame(t.failure)
}
