package pgkeel

import (
	"context"
	"database/sql/driver"
)

// A preparedStatement is only its text: the service prepares what is worth it, on whichever of its
// connections runs the statement.
type preparedStatement struct {
	conn  *conn
	query string
}

func (c *conn) Prepare(query string) (driver.Stmt, error) { return preparedStatement{c, query}, nil }

func (c *conn) PrepareContext(_ context.Context, query string) (driver.Stmt, error) {
	return c.Prepare(query)
}

func (p preparedStatement) Close() error { return nil }

// NumInput leaves the count for PostgreSQL to check.
func (p preparedStatement) NumInput() int { return -1 }

func (p preparedStatement) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return p.conn.ExecContext(ctx, p.query, args)
}

func (p preparedStatement) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return p.conn.QueryContext(ctx, p.query, args)
}

func (p preparedStatement) Exec(args []driver.Value) (driver.Result, error) {
	return p.ExecContext(context.Background(), numbered(args))
}

func (p preparedStatement) Query(args []driver.Value) (driver.Rows, error) {
	return p.QueryContext(context.Background(), numbered(args))
}

func numbered(values []driver.Value) []driver.NamedValue {
	args := make([]driver.NamedValue, len(values))
	for i, value := range values {
		args[i] = driver.NamedValue{Ordinal: i + 1, Value: value}
	}
	return args
}
