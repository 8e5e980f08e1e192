package pgkeel

import (
	"context"
	"database/sql"
	"errors"
	"io"
	"time"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// A message of a load is sent once it has this much, or has been gathered for this long.
const (
	copyMessageBytes = 128 << 10
	copyMessageTime  = 50 * time.Millisecond
)

var errCopyWithoutData = errors.New("COPY FROM STDIN needs pgkeel.CopyIn, which takes one such statement")

// CopyIn runs a COPY … FROM STDIN with the reader's bytes, and returns the number of rows. If it
// fails, nothing is loaded. It is part of the connection's transaction, if one is open.
//
// The context stops the statement, but cannot interrupt a Read that blocks.
func CopyIn(ctx context.Context, conn *sql.Conn, query string, data io.Reader) (int64, error) {
	return runCopy(ctx, conn, query, func(t *step) {
		for response := t.next(); response != nil; response = t.next() {
			if response.CopyReady {
				sendCopyData(t, data)
				return
			}
		}
		if t.failure == nil {
			t.abandon(errors.New("it ran, but is no COPY FROM STDIN, so the data was not read"))
		}
	})
}

// CopyOut runs a COPY … TO STDOUT into the writer, and returns the number of rows. What has been
// written is incomplete if it fails.
func CopyOut(ctx context.Context, conn *sql.Conn, query string, data io.Writer) (int64, error) {
	return runCopy(ctx, conn, query, func(t *step) {
		for response := t.next(); response != nil; response = t.next() {
			if response.CopyReady {
				t.abandon(errCopyWithoutData)
			} else if len(response.CopyData) > 0 {
				if _, err := data.Write(response.CopyData); err != nil {
					t.abandon(err)
				}
			}
		}
	})
}

func runCopy(ctx context.Context, outer *sql.Conn, query string, transfer func(*step)) (rows int64, err error) {
	err = withConn(outer, func(c *conn) error {
		if failure := c.admit(query); failure != nil {
			return failure
		}
		t := c.startStep(c.budget(ctx), &pb.Statement{Sql: query}, true)
		// If the reader or writer panics, the connection is closed, which must not wait for the step.
		defer t.cancel()
		transfer(t)
		if failure := t.finish(); failure != nil {
			return failure
		}
		rows = int64(t.rowsAffected)
		return nil
	})
	return rows, err
}

func sendCopyData(t *step, data io.Reader) {
	buffer := make([]byte, copyMessageBytes)
	for !t.answered() && t.budget.Err() == nil { // an answer before the end is a failure
		size, err := gather(buffer, data)
		if size > 0 {
			t.sendPart(t.stream, &pb.SessionRequest{
				Step: &pb.SessionRequest_CopyData{CopyData: buffer[:size]}})
		}
		if err == io.EOF && t.budget.Err() == nil {
			t.sendPart(t.stream, &pb.SessionRequest{
				Step: &pb.SessionRequest_CopyDone_{CopyDone: &pb.SessionRequest_CopyDone{}}})
			return
		} else if err != nil && err != io.EOF {
			t.abandon(err)
		}
	}
}

// gather joins small reads, such as those from a pipe that is written row by row.
func gather(buffer []byte, data io.Reader) (size int, err error) {
	for start := time.Now(); ; {
		var more int
		more, err = data.Read(buffer[size:])
		if size += more; err != nil || size == len(buffer) || time.Since(start) > copyMessageTime {
			return size, err
		}
	}
}
