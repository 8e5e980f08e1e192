package drivers

import (
	"context"
	"database/sql"
	"errors"
	"reflect"
	"strings"

	"pgkeel.dev/pgkeel"
	pb "pgkeel.dev/pgkeel/pgkeelv1"
	"pgkeel.dev/tests/drivers/rig"
)

// A tester is a test, or one case of a property test.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

// A runner is a pool, a connection or a transaction.
type runner interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	QueryRowContext(context.Context, string, ...any) *sql.Row
}

func check(t tester, err error) {
	if t.Helper(); err != nil {
		t.Fatalf("unexpected error: %v", err)
	}
}

func equal[T any](t tester, got, want T) {
	if t.Helper(); !reflect.DeepEqual(got, want) {
		t.Fatalf("got  %#v\nwant %#v", got, want)
	}
}

func eventually(t tester, what string, condition func() bool) {
	if t.Helper(); !rig.Until(condition) {
		t.Fatalf("gave up waiting for: %s", what)
	}
}

// try returns only the statement's error.
func try(on runner, query string, args ...any) error {
	_, err := on.ExecContext(context.Background(), query, args...)
	return err
}

// exec returns the number of rows affected.
func exec(t tester, on runner, query string, args ...any) int64 {
	t.Helper()
	result, err := on.ExecContext(context.Background(), query, args...)
	check(t, err)
	count, err := result.RowsAffected()
	check(t, err)
	return count
}

func one[T any](t tester, on runner, query string, args ...any) (value T) {
	t.Helper()
	check(t, on.QueryRowContext(context.Background(), query, args...).Scan(&value))
	return value
}

// inBackground returns a function that waits for the work's error.
func inBackground(work func() error) func() error {
	done := make(chan error, 1)
	go func() { done <- work() }()
	return func() error { return <-done }
}

// failed checks a failure's code, as it is written in messages, and its outcome.
func failed(t tester, err error, code string, outcome pgkeel.Outcome) *pgkeel.Failure {
	t.Helper()
	failure := failureOf(t, err)
	if want := pb.FailureCode_value["FAILURE_CODE_"+strings.ToUpper(code)]; int32(failure.Code) != want ||
		failure.Outcome != outcome {
		t.Fatalf("got %v with %v, want %s with %v", err, failure.Outcome, code, outcome)
	}
	return failure
}

func failureOf(t tester, err error) (failure *pgkeel.Failure) {
	if t.Helper(); !errors.As(err, &failure) {
		t.Fatalf("got %v, want a Failure", err)
	}
	return failure
}

func causedBy(t tester, err, cause error) {
	if t.Helper(); !errors.Is(err, cause) {
		t.Fatalf("got %v, want it caused by: %v", err, cause)
	}
}

func mentions(t tester, err error, words string) {
	if t.Helper(); err == nil || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v, want an error with %q", err, words)
	}
}
