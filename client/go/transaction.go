package pgkeel

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"time"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

const rollbackTimeout = 30 * time.Second

var isolationClauses = map[sql.IsolationLevel]string{
	sql.LevelDefault:         "",
	sql.LevelReadUncommitted: " ISOLATION LEVEL READ UNCOMMITTED",
	sql.LevelReadCommitted:   " ISOLATION LEVEL READ COMMITTED",
	sql.LevelRepeatableRead:  " ISOLATION LEVEL REPEATABLE READ",
	sql.LevelSnapshot:        " ISOLATION LEVEL REPEATABLE READ",
	sql.LevelSerializable:    " ISOLATION LEVEL SERIALIZABLE",
}

type transaction struct {
	conn *conn
	ctx  context.Context // BeginTx's, which also limits the commit
}

func (c *conn) Begin() (driver.Tx, error) {
	return c.BeginTx(context.Background(), driver.TxOptions{})
}

func (c *conn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	level := sql.IsolationLevel(options.Isolation)
	modes, ok := isolationClauses[level]
	if !ok {
		return nil, refusal(fmt.Sprintf("PostgreSQL has no isolation level %q.", level),
			"Use read committed, repeatable read or serializable.")
	}
	if options.ReadOnly {
		modes += " READ ONLY"
	}
	nested := c.session.inTransaction
	if failure := c.control(ctx, "BEGIN"+modes); failure != nil {
		if !nested {
			c.leaveTransaction(ctx)
		}
		return nil, failure
	}
	return transaction{c, ctx}, nil
}

func (t transaction) Commit() error {
	failure := t.conn.control(t.ctx, "COMMIT")
	if failure != nil {
		t.conn.leaveTransaction(t.ctx)
	}
	return failure.asError()
}

// Rollback keeps the context's trace but not its end, which is often the reason for it.
func (t transaction) Rollback() error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(t.ctx), rollbackTimeout)
	defer cancel()
	failure := t.conn.control(ctx, "ROLLBACK")
	if failure != nil && t.conn.session.inTransaction {
		// database/sql takes the transaction for ended, so later writes would join it and be lost.
		t.conn.session.lost = failure
	}
	return failure.asError()
}

// leaveTransaction follows a BEGIN or COMMIT that failed. It may have left a transaction open, which
// database/sql knows nothing of.
func (c *conn) leaveTransaction(ctx context.Context) {
	if c.session.inTransaction {
		_ = transaction{c, ctx}.Rollback() // if this fails too, the connection is given up
	}
}

func (c *conn) control(ctx context.Context, command string) *Failure {
	if failure := c.admit(command); failure != nil {
		return failure
	}
	return c.startStep(c.budget(ctx), &pb.Statement{Sql: command}, false).finish()
}
