package pgkeel

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// A larger call gains nothing from company, and would hold the others up. A message is also closed
// once it has this much, which keeps it far below the service's limit.
const maxSharedBytes = 64 << 10

// A multiplexer is one Multiplex stream and the calls that wait on it. One goroutine writes
// whatever has gathered since its last write, and another hands out the answers.
type multiplexer struct {
	stop    context.CancelFunc
	wake    chan struct{} // tells the writer that there is something to send
	lastID  atomic.Uint64
	closing atomic.Bool // it takes no more calls; set under the lock

	mutex   sync.Mutex
	unsent  []*sharedCall
	sent    map[uint64]*sharedCall
	cancels []uint64
}

// A sharedCall is ended by whoever takes it out of unsent or sent for good. If it then has neither
// a result nor a failure, it did not run.
type sharedCall struct {
	id      uint64
	encoded []byte // a MultiplexRequest with this call alone
	done    chan struct{}
	result  *pb.Result
	failure *Failure
}

func startMultiplexer(c *channel) *multiplexer {
	ctx, stop := context.WithCancel(context.Background())
	m := &multiplexer{stop: stop, wake: make(chan struct{}, 1), sent: map[uint64]*sharedCall{}}
	go m.serve(ctx, c)
	return m
}

// run returns a result, a failure, or neither if the query did not run for a reason that is the
// stream's, so that it can be sent another way.
func (m *multiplexer) run(b budget, query *pb.QueryRequest) (*pb.Result, *Failure) {
	call := &sharedCall{id: m.lastID.Add(1), done: make(chan struct{})}
	var err error
	call.encoded, err = proto.Marshal(&pb.MultiplexRequest{Calls: []*pb.MultiplexCall{
		{Id: call.id, Traceparent: traceparent(b), Call: &pb.MultiplexCall_Query{Query: query}}}})
	if err != nil || len(call.encoded) > maxSharedBytes || !m.enqueue(call) {
		return nil, nil
	}
	select {
	case <-call.done:
		return call.result, call.failure
	case <-b.Done():
	}

	if m.cancel(call) {
		return nil, interrupted(b.Err(), NotExecuted)
	}
	select {
	case <-call.done:
		return call.result, call.failure
	case <-time.After(b.grace()):
		return nil, interrupted(b.Err(), Unknown)
	}
}

func (m *multiplexer) enqueue(call *sharedCall) bool {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	if m.closing.Load() {
		return false
	}
	m.unsent = append(m.unsent, call)
	m.wakeWriter()
	return true
}

// cancel reports whether the call was withdrawn before it was sent.
func (m *multiplexer) cancel(call *sharedCall) bool {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	if at := slices.Index(m.unsent, call); at >= 0 {
		m.unsent = slices.Delete(m.unsent, at, at+1)
		return true
	}
	m.cancels = append(m.cancels, call.id)
	m.wakeWriter()
	return false
}

func (m *multiplexer) wakeWriter() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

func (m *multiplexer) serve(ctx context.Context, c *channel) {
	defer m.stop()
	s, failure := c.open(ctx, pb.DatabaseService_Multiplex_FullMethodName)
	if failure != nil {
		m.mutex.Lock()
		defer m.mutex.Unlock()
		m.closeLocked(failure)
		return
	}
	context.AfterFunc(ctx, func() { s.abort(nil) })
	go m.write(s)
	for {
		var response pb.MultiplexResponse
		if err := s.RecvMsg(&response); err != nil {
			m.end(s.explain(err, Unknown))
			return
		}
		if response.Closing {
			c.retire(s.link)
		}
		m.deliver(&response)
	}
}

func (m *multiplexer) write(s *stream) {
	for {
		select {
		case <-m.wake:
		case <-s.life.Done():
			return
		}
		// Callers that were woken by one message of answers get to add their next calls.
		runtime.Gosched()
		for request := m.nextMessage(); request != nil; request = m.nextMessage() {
			if s.SendMsg(request) != nil {
				return // the reader learns why
			}
		}
	}
}

// nextMessage returns nil if there is nothing to send.
func (m *multiplexer) nextMessage() *pb.MultiplexRequest {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	if len(m.unsent) == 0 && len(m.cancels) == 0 {
		return nil
	}
	count, size := 0, 0
	for ; count < len(m.unsent) && size < maxSharedBytes; count++ {
		size += len(m.unsent[count].encoded)
	}
	calls := make([]byte, 0, size)
	for _, call := range m.unsent[:count] {
		calls = append(calls, call.encoded...)
		m.sent[call.id] = call
	}
	m.unsent = slices.Delete(m.unsent, 0, count)
	request := &pb.MultiplexRequest{CancelIds: m.cancels}
	m.cancels = nil
	// Unknown fields are written as they are, and encoded messages merge when they are joined.
	request.ProtoReflect().SetUnknown(calls)
	return request
}

func (m *multiplexer) deliver(response *pb.MultiplexResponse) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	if response.Closing {
		m.closeLocked(nil)
	}
	for _, answer := range response.Answers {
		call := m.sent[answer.Id]
		if call == nil {
			continue
		}
		delete(m.sent, answer.Id)
		if failure := answer.GetFailure(); failure != nil {
			// A closing stream refuses calls with its own reason, such as another call's size.
			if !m.closing.Load() || failure.Outcome != NotExecuted {
				call.failure = &Failure{Failure: failure}
			}
		} else if call.result = answer.GetQuery().GetResult(); call.result == nil {
			call.failure = malformedAnswer()
		}
		close(call.done)
	}
}

// end gives the stream's failure to every call that has no answer.
func (m *multiplexer) end(failure *Failure) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.closeLocked(nil)
	if failure.Outcome == NotExecuted {
		failure = nil
	}
	for _, call := range m.sent {
		call.fail(failure)
	}
	clear(m.sent)
}

// closeLocked turns away the calls that have not been sent, and all later ones.
func (m *multiplexer) closeLocked(failure *Failure) {
	m.closing.Store(true)
	for _, call := range m.unsent {
		call.fail(failure)
	}
	m.unsent = nil
}

// fail ends the call with a copy of the failure, which its caller may change.
func (c *sharedCall) fail(failure *Failure) {
	if failure != nil {
		c.failure = &Failure{proto.CloneOf(failure.Failure), failure.cause}
	}
	close(c.done)
}

func malformedAnswer() *Failure {
	return newFailure(pb.FailureCode_FAILURE_CODE_INTERNAL, Unknown,
		"The service's answer is malformed.", "Check that this address leads to pgkeel.")
}
