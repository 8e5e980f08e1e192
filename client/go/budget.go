package pgkeel

import (
	"context"
	"errors"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// How long a call waits for its true outcome once its context has ended. The service answers ahead
// of a deadline, so little is to be gained after one; a cancel must first reach PostgreSQL.
const (
	deadlineGrace = 250 * time.Millisecond
	cancelGrace   = 5 * time.Second
)

// A budget is the time that one call has: its context, cut to the URL's timeout.
type budget struct {
	context.Context
	length  time.Duration // at the start; 0 without a deadline
	release context.CancelFunc
}

func newBudget(ctx context.Context, timeout time.Duration) budget {
	b := budget{Context: ctx, release: func() {}}
	if timeout > 0 {
		b.Context, b.release = context.WithTimeout(ctx, timeout)
	}
	b.length = b.left()
	return b
}

// left is 0 only without a deadline.
func (b budget) left() time.Duration {
	deadline, ok := b.Deadline()
	if !ok {
		return 0
	}
	return max(time.Until(deadline), time.Nanosecond)
}

// timeout returns what is left, for a request.
func (b budget) timeout() *durationpb.Duration {
	if b.length == 0 {
		return nil
	}
	return durationpb.New(b.left())
}

// grace is for a budget that has ended.
func (b budget) grace() time.Duration {
	if errors.Is(b.Err(), context.DeadlineExceeded) {
		return deadlineGrace
	}
	return cancelGrace
}

// blame makes the context the cause of a failure that it brought about.
func (b budget) blame(f *Failure) *Failure {
	if f == nil || f.cause != nil {
		return f
	}
	switch f.Code {
	case pb.FailureCode_FAILURE_CODE_CANCELLED:
		f.cause = b.Err()
	case pb.FailureCode_FAILURE_CODE_TIMEOUT, pb.FailureCode_FAILURE_CODE_POOL_EXHAUSTED:
		// The service stops a little before the deadline. What fires long before it is some other
		// limit, such as lock_timeout.
		if b.length > 0 && b.left() <= max(b.length/4, 10*time.Millisecond) {
			f.cause = context.DeadlineExceeded
		}
	}
	return f
}
