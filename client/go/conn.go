package pgkeel

import (
	"context"
	"database/sql/driver"
	"reflect"
	"time"
	"unicode/utf8"

	"google.golang.org/protobuf/types/known/durationpb"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// The service's default cap on a multiplexed call. A longer budget needs a session.
const maxMultiplexedBudget = 30 * time.Second

// The SQLSTATEs of a write in a read-only transaction, and of lock_timeout.
const (
	writeRefused     = "25006"
	lockNotAvailable = "55P03"
)

// A conn is one connection of database/sql, which never uses it from two goroutines at once. It
// chooses for each statement between its own session and the channel's shared Multiplex stream.
type conn struct {
	config  *config
	channel *channel
	session session
	reader  *rows // the open rows, if there are any
	places  knownPlaces
}

var (
	_ driver.ExecerContext      = (*conn)(nil)
	_ driver.QueryerContext     = (*conn)(nil)
	_ driver.ConnBeginTx        = (*conn)(nil)
	_ driver.ConnPrepareContext = (*conn)(nil)
	_ driver.NamedValueChecker  = (*conn)(nil)
	_ driver.Pinger             = (*conn)(nil)
	_ driver.SessionResetter    = (*conn)(nil)
	_ driver.Validator          = (*conn)(nil)
)

func newConn(config *config) *conn {
	channel := shareChannel(config.endpoint)
	return &conn{config: config, channel: channel, session: session{channel: channel, config: config}}
}

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	b := c.budget(ctx)
	defer b.release()
	statement, key, failure := c.bind(b, query, args)
	if failure != nil {
		return nil, failure
	}
	if key != nil {
		return c.execKeyed(b, key, statement)
	}
	// Without a deadline a statement may run for longer than a multiplexed call can, and one that
	// may write must not be stopped there to be run again.
	return affected(c.exec(b, statement, seemsStateless(query) && b.length > 0))
}

// exec returns the number of rows that the statement affected.
func (c *conn) exec(b budget, statement *pb.Statement, mayMultiplex bool) (uint64, *Failure) {
	statement.MaxRows = 1 // nobody reads them, and so they cannot be too many
	if mayMultiplex {
		if result, failure := c.tryMultiplexed(b, statement, false); result != nil || failure != nil {
			return result.GetRowsAffected(), failure
		}
	}
	t := c.startStep(b, statement, true)
	failure := t.finish()
	return t.rowsAffected, failure
}

func affected(rows uint64, failure *Failure) (driver.Result, error) {
	if failure != nil {
		return nil, failure
	}
	return driver.RowsAffected(rows), nil
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	b := c.budget(ctx)
	statement, key, failure := c.bind(b, query, args)
	if failure != nil {
		b.release()
		return nil, failure
	}
	if key != nil {
		defer b.release()
		return c.queryKeyed(b, key, statement)
	}
	// A multiplexed call may commit, and only then find that its rows do not fit in a message. So a
	// query is multiplexed only as a read-only call, which can be sent again whatever became of it.
	if isPlainRead(query) {
		if result, failure := c.tryMultiplexed(b, statement, true); result != nil || failure != nil {
			b.release()
			return c.wholeRows(result, failure)
		}
	}
	return c.streamedRows(c.startStep(b, statement, false))
}

// tryMultiplexed returns neither a result nor a failure if the statement is to run on the session,
// and has had no effect so far.
func (c *conn) tryMultiplexed(b budget, statement *pb.Statement, readOnly bool) (*pb.Result, *Failure) {
	if c.session.mustBeUsed() || b.length > maxMultiplexedBudget || b.Err() != nil {
		return nil, nil
	}
	options := c.config.callOptions()
	if options.Timeout = b.timeout(); readOnly && b.length == 0 {
		options.Timeout = durationpb.New(maxMultiplexedBudget) // and not the shorter adaptive limit
	}
	options.ReadOnly = options.ReadOnly || readOnly
	result, failure := c.channel.currentMultiplexer().run(b,
		&pb.QueryRequest{Statement: statement, Options: options})
	if failure == nil {
		return result, nil
	}
	failure = b.blame(failure)
	needsSession := failure.NeedsSession || failure.asksForAnotherStream() ||
		readOnly && outgrewMultiplex(failure) ||
		failure.Code == pb.FailureCode_FAILURE_CODE_RESULT_TOO_LARGE ||
		failure.SQLState() == writeRefused && readOnly && !c.config.readOnly // as through a view
	if needsSession && (failure.hadNoEffect() || options.ReadOnly) {
		return nil, nil
	}
	if options.ReadOnly {
		failure.markRepeatable()
	}
	return nil, failure
}

// outgrewMultiplex reports whether the limit on a multiplexed call ended it, and not the caller's.
func outgrewMultiplex(f *Failure) bool {
	if f.cause != nil {
		return false
	}
	if f.Code == pb.FailureCode_FAILURE_CODE_CONNECTION_FAILED { // as it waited for the database
		return f.Duration.AsDuration() > maxMultiplexedBudget-time.Second
	}
	return f.Code == pb.FailureCode_FAILURE_CODE_TIMEOUT && f.SQLState() != lockNotAvailable
}

// startStep sends a statement on the session. With asScript, a text without parameters may hold any
// number of statements.
func (c *conn) startStep(b budget, statement *pb.Statement, asScript bool) *step {
	request := &pb.SessionRequest{Step: &pb.SessionRequest_Statement{Statement: statement}}
	if asScript && len(statement.Params) == 0 {
		request.Step = &pb.SessionRequest_Script{Script: statement.Sql}
	}
	ifLost := RolledBack
	if mayCommit(statement.Sql, c.session.inTransaction) {
		ifLost = Unknown
	}
	return c.session.start(b, request, ifLost)
}

func (c *conn) budget(ctx context.Context) budget { return newBudget(ctx, c.config.timeout) }

// admit returns why the SQL cannot be sent now, if it cannot.
func (c *conn) admit(query string) *Failure {
	if c.reader != nil {
		return refusal("The connection is busy with the rows of another query.",
			"Close them first, or use another connection.")
	}
	if !utf8.ValidString(query) {
		return refusal("The SQL is not UTF-8.", "Send binary data as a []byte parameter.")
	}
	return nil
}

func (c *conn) bind(b budget, query string, args []driver.NamedValue) (*pb.Statement, *Key, *Failure) {
	if failure := c.admit(query); failure != nil {
		return nil, nil, failure
	}
	var key *Key
	values := make([]any, 0, len(args))
	for _, arg := range args {
		if arg.Name != "" {
			return nil, nil, refusal("PostgreSQL has no named parameters.", "Write $1, $2 and so on.")
		} else if given, ok := arg.Value.(*Key); ok && given != nil && key == nil {
			key = given
		} else {
			values = append(values, arg.Value)
		}
	}
	statement, failure := c.newStatement(b, query, values, key)
	return statement, key, failure
}

// CheckNamedValue lets every value through to newStatement, which takes more types than
// database/sql would. It drops the mode that pgx takes before the parameters, since GORM sends one
// unless it is told the driver's name.
func (c *conn) CheckNamedValue(arg *driver.NamedValue) error {
	if arg.Ordinal == 1 && arg.Value != nil && reflect.TypeOf(arg.Value).String() == "pgx.QueryExecMode" {
		return driver.ErrRemoveArgument
	}
	return nil
}

// Ping goes all the way to PostgreSQL. It is multiplexed even without a deadline, so that the
// service's adaptive limit soon tells of a database that does not answer.
func (c *conn) Ping(ctx context.Context) error {
	const query = "SELECT 1"
	if failure := c.admit(query); failure != nil {
		return failure
	}
	b := c.budget(ctx)
	defer b.release()
	_, failure := c.exec(b, &pb.Statement{Sql: query}, true)
	return failure.asError()
}

// IsValid keeps a connection out of the pool if it has lost its state, may have, or was left in a
// transaction. Settings and locks stay with a pooled connection, as they do with a direct one.
func (c *conn) IsValid() bool {
	s := &c.session
	return c.reader == nil && s.check() == nil && !s.inTransaction && (s.hasState() || !s.inDoubt)
}

// ResetSession finds what has been lost while the connection was in the pool.
func (c *conn) ResetSession(context.Context) error {
	if !c.IsValid() {
		return driver.ErrBadConn
	}
	return nil
}

func (c *conn) Close() error {
	if c.channel != nil {
		c.session.close()
		c.channel.release()
		c.channel = nil
	}
	return nil
}
