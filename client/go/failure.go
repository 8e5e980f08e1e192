package pgkeel

import (
	"context"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// An Outcome says what became of a failed call's writes.
type Outcome = pb.Outcome

const (
	// NotExecuted means that the statement never started, and never will.
	NotExecuted = pb.Outcome_OUTCOME_NOT_EXECUTED
	// RolledBack means that it may have started, but nothing was or will be committed.
	RolledBack = pb.Outcome_OUTCOME_ROLLED_BACK
	// Committed means that it committed, but its result could not be delivered.
	Committed = pb.Outcome_OUTCOME_COMMITTED
	// Unknown means that all, part or none of it may be committed, now or shortly.
	Unknown = pb.Outcome_OUTCOME_UNKNOWN
)

// A Failure says why a call failed, and what became of its writes. It has the fields of the API's
// message, such as Code, Outcome, Retryable and Postgres. Find it with [errors.As].
//
// When a context ended the call, [errors.Is] also finds [context.Canceled] or
// [context.DeadlineExceeded].
type Failure struct {
	*pb.Failure
	cause error
}

func (f *Failure) Error() string {
	code := strings.ToLower(strings.TrimPrefix(f.Code.String(), "FAILURE_CODE_"))
	text := fmt.Sprintf("pgkeel: [%s] %s", code, f.Message)
	if state := f.SQLState(); state != "" && !strings.Contains(text, state) {
		text += " (SQLSTATE " + state + ")"
	}
	if f.Postgres == nil && f.Suggestion != "" {
		text += " " + f.Suggestion
	}
	if f.Outcome == Unknown {
		text += " The outcome is unknown: it may have been committed."
	}
	return text
}

// Unwrap returns the error of the context, reader or writer that ended the call, if one did.
func (f *Failure) Unwrap() error { return f.cause }

// SQLState returns PostgreSQL's five-character code, or "" if PostgreSQL reported no error.
func (f *Failure) SQLState() string { return f.GetPostgres().GetSqlstate() }

// MarshalJSON writes the SQLSTATE as Code, which is where GORM's TranslateError looks for it.
func (f *Failure) MarshalJSON() ([]byte, error) {
	return json.Marshal(struct {
		Code, Message, FailureCode, Outcome string
		Retryable                           bool
	}{f.SQLState(), f.Message, f.Code.String(), f.Outcome.String(), f.Retryable})
}

// asError keeps a nil *Failure from becoming an error that is not nil.
func (f *Failure) asError() error {
	if f == nil {
		return nil
	}
	return f
}

func (f *Failure) hadNoEffect() bool { return f.Outcome == NotExecuted || f.Outcome == RolledBack }

// asksForAnotherStream reports that nothing ran, since the replica or its connection is going away.
func (f *Failure) asksForAnotherStream() bool {
	return f.Outcome == NotExecuted &&
		(f.ReopenSession || f.Code == pb.FailureCode_FAILURE_CODE_SHUTTING_DOWN)
}

// newFailure is for what the driver finds out by itself.
func newFailure(code pb.FailureCode, outcome Outcome, message, suggestion string) *Failure {
	f := &Failure{Failure: &pb.Failure{
		Code: code, Outcome: outcome, Message: message, Suggestion: suggestion}}
	f.Retryable = f.hadNoEffect() && f.isTransient()
	return f
}

func (f *Failure) isTransient() bool {
	return f.Code == pb.FailureCode_FAILURE_CODE_CONNECTION_FAILED ||
		f.Code == pb.FailureCode_FAILURE_CODE_TIMEOUT
}

// markRepeatable is for a read-only or keyed call, which is safe to repeat whatever became of it.
func (f *Failure) markRepeatable() {
	f.Retryable = f.Retryable || (f.Outcome == Unknown && f.isTransient())
}

// refusal is for a request that the driver will not send.
func refusal(message, suggestion string) *Failure {
	return newFailure(pb.FailureCode_FAILURE_CODE_INVALID_REQUEST, NotExecuted, message, suggestion)
}

// interrupted is for a call that its context ended before the service had answered.
func interrupted(cause error, outcome Outcome) *Failure {
	code, message := pb.FailureCode_FAILURE_CODE_CANCELLED, "The call was cancelled."
	if errors.Is(cause, context.DeadlineExceeded) {
		code, message = pb.FailureCode_FAILURE_CODE_TIMEOUT, "The deadline passed before pgkeel answered."
	}
	f := newFailure(code, outcome, message, "")
	f.cause = cause
	return f
}

// connectionGone is for a statement that was not sent, because its session had ended. It is the
// only source of driver.ErrBadConn, on which database/sql sends the statement again.
func connectionGone(why *Failure) *Failure {
	f := newFailure(why.Code, NotExecuted,
		"This connection has ended, with its transaction, locks and settings. "+why.Message,
		"Start again on another connection.")
	f.Retryable = false
	f.cause = driver.ErrBadConn
	return f
}
