package pgkeel

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"time"
	"unicode/utf8"

	"google.golang.org/protobuf/types/known/durationpb"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// What a keyed write without a deadline asks for: as much as a session's step gets by default. The
// service cuts that to its cap on a batch, where it would else choose the shorter adaptive limit.
const keyedTimeout = 10 * time.Minute

// A Key names a write, so that sending it again cannot apply it again. Pass a *Key among the
// arguments of Exec, Query or QueryRow, where it takes no placeholder, or to [WriteBatch].
//
//	key := pgkeel.Key{Name: "order-17-payment"}
//	_, err := db.ExecContext(ctx, "INSERT INTO payments (amount) VALUES ($1)", 5, &key)
//
// A keyed write is a transaction of its own. Calls that run at the same time need a Key each.
type Key struct {
	// Name has 1 to 256 bytes.
	Name string
	// BufferIfUnavailable lets the service keep the write on its disk while the database is away.
	BufferIfUnavailable bool

	// Duplicate is set by a call that found the key committed, and gave the first call's answer.
	Duplicate bool
	// Buffered is set by a call whose write is on the service's disk, and not yet in the database.
	Buffered bool
}

// A Statement is one part of a [WriteBatch].
type Statement struct {
	SQL  string
	Args []any
}

// WriteBatch commits all of the statements or none, at most once for the key. It returns the number
// of rows that each affected, or nothing if the write was buffered.
func WriteBatch(ctx context.Context, db *sql.DB, key *Key, statements ...Statement) (counts []int64, err error) {
	err = withPooledConn(ctx, db, func(c *conn) error {
		b := c.budget(ctx)
		defer b.release()
		batch := make([]*pb.Statement, len(statements))
		for i, statement := range statements {
			failure := c.admit(statement.SQL)
			if failure == nil {
				batch[i], failure = c.newStatement(b, statement.SQL, statement.Args, key)
			}
			if failure != nil {
				failure.StatementIndex = new(uint32(i))
				return failure
			}
		}
		entries, failure := c.write(b, key, batch...)
		for _, entry := range entries {
			counts = append(counts, int64(entry.GetResult().GetRowsAffected()))
		}
		return failure.asError()
	})
	return counts, err
}

// GetWrite says what became of the write with that key. For a dead letter, the response also has
// the reason.
func GetWrite(ctx context.Context, db *sql.DB, name string) (*pb.GetWriteResponse, error) {
	if failure := checkKeyName(name); failure != nil {
		return nil, failure
	}
	response := new(pb.GetWriteResponse)
	err := withPooledConn(ctx, db, func(c *conn) error {
		b := c.budget(ctx)
		defer b.release()
		request := func() any { return &pb.GetWriteRequest{IdempotencyKey: name} }
		return c.channel.call(b, pb.DatabaseService_GetWrite_FullMethodName, request, response,
			NotExecuted).asError()
	})
	if err != nil {
		return nil, err
	}
	return response, nil
}

func (c *conn) execKeyed(b budget, key *Key, statement *pb.Statement) (driver.Result, error) {
	entries, failure := c.write(b, key, statement)
	if failure != nil {
		return nil, failure
	}
	if key.Buffered {
		return bufferedResult{}, nil
	}
	return affected(entries[0].GetResult().GetRowsAffected(), nil)
}

func (c *conn) queryKeyed(b budget, key *Key, statement *pb.Statement) (driver.Rows, error) {
	if key.BufferIfUnavailable {
		return nil, refusal("A write that may be buffered has no rows to return.", "Send it with Exec.")
	}
	entries, failure := c.write(b, key, statement)
	if failure != nil {
		return nil, failure
	}
	return c.wholeRows(entries[0].GetResult(), nil)
}

// write returns an entry for each statement, unless it fails or sets key.Buffered.
func (c *conn) write(b budget, key *Key, statements ...*pb.Statement) ([]*pb.BatchEntry, *Failure) {
	if key == nil {
		return nil, refusal("The write has no key.", "Give it one.")
	}
	key.Duplicate, key.Buffered = false, false
	if failure := cmp.Or(checkKeyName(key.Name), c.session.check()); failure != nil {
		return nil, failure
	}
	if c.session.holds() || c.config.pin {
		return nil, refusal("A keyed write is a transaction of its own, so it cannot be part of "+
			"another, or use the state of a connection that is pinned or carries settings.",
			"Send it on another connection.")
	}
	request := func() any {
		options := c.config.callOptions()
		options.Timeout = cmp.Or(b.timeout(), durationpb.New(keyedTimeout))
		return &pb.BatchRequest{Statements: statements, Options: options, Write: &pb.WriteOptions{
			IdempotencyKey: key.Name, BufferIfUnavailable: key.BufferIfUnavailable}}
	}
	var response pb.BatchResponse
	failure := c.channel.call(b, pb.DatabaseService_Batch_FullMethodName, request, &response, Unknown)
	if failure != nil {
		failure.markRepeatable()
		return nil, failure
	}
	key.Duplicate = response.GetInfo().GetDuplicate()
	key.Buffered = response.GetInfo().GetWriteState() == pb.WriteState_WRITE_STATE_BUFFERED
	if !key.Buffered && len(response.Entries) != len(statements) {
		return nil, malformedAnswer()
	}
	return response.Entries, nil
}

// An empty name would make the write an ordinary one.
func checkKeyName(name string) *Failure {
	if name == "" || !utf8.ValidString(name) {
		return refusal("The key's name is empty, or is not UTF-8.", "Give each write a name of its own.")
	}
	return nil
}

type bufferedResult struct{}

func (bufferedResult) LastInsertId() (int64, error) { return driver.RowsAffected(0).LastInsertId() }

func (bufferedResult) RowsAffected() (int64, error) {
	return 0, errors.New("pgkeel: the write is buffered, so it has affected no rows yet")
}
