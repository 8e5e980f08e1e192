package drivers

import (
	"database/sql"
	"testing"

	"pgkeel.dev/pgkeel"
)

func TestTransactionOptionsAreThoseOfPgx(t *testing.T) {
	s := newSite(t)
	modes := func(db *sql.DB, options sql.TxOptions) string {
		tx, err := db.BeginTx(t.Context(), &options)
		if err != nil {
			mentions(t, err, "isolation")
			return "refused"
		}
		defer tx.Rollback()
		return one[string](t, tx, "SHOW transaction_isolation") + one[string](t, tx, "SHOW transaction_read_only")
	}
	db := s.open("")
	for level := range sql.LevelLinearizable + 1 {
		for _, readOnly := range []bool{false, true} {
			options := sql.TxOptions{Isolation: level, ReadOnly: readOnly}
			equal(t, modes(db, options), modes(s.direct, options))
		}
	}
}

func TestOnlyACommitKeepsTheWork(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE TABLE t (n int CONSTRAINT once UNIQUE)")
	conn := connOf(t, s.open(""))

	tx := begin(t, conn)
	exec(t, tx, "INSERT INTO t VALUES (1)")
	check(t, tx.Rollback())

	tx = begin(t, conn)
	exec(t, tx, "INSERT INTO t VALUES (2)")
	failure := failureOf(t, try(tx, "INSERT INTO t VALUES ($1)", 2))
	equal(t, failure.SQLState()+" "+failure.Postgres.Constraint, "23505 once")
	equal(t, failureOf(t, tx.Commit()).Outcome, pgkeel.RolledBack)

	tx = begin(t, conn)
	exec(t, tx, "INSERT INTO t VALUES (4); SAVEPOINT s")
	failureOf(t, try(tx, "INSERT INTO t VALUES (4)"))
	exec(t, tx, "ROLLBACK TO s")
	equal(t, one[int](t, s.direct, "SELECT count(*) FROM t"), 0)
	check(t, tx.Commit())
	equal(t, one[int](t, s.direct, "SELECT sum(n) FROM t"), 4)
}

func TestAWriteNeverJoinsATransactionThatCouldNotBeEnded(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE TABLE t (n int)")
	for _, end := range []func(*sql.Tx) error{(*sql.Tx).Commit, (*sql.Tx).Rollback} {
		conn := connOf(t, s.open(""))
		tx := begin(t, conn)
		rows, err := conn.QueryContext(t.Context(), "SELECT 1")
		check(t, err)
		ending := end(tx)
		check(t, rows.Close())
		mentions(t, ending, "busy")
		mentions(t, try(conn, "INSERT INTO t VALUES (1)"), "This connection has ended")
	}
	s.awaitBackends(0, "state = 'idle in transaction'")
}

func TestASerializationFailureIsRetryable(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE TABLE t (n int); INSERT INTO t VALUES (1)")
	tx, err := s.open("").BeginTx(t.Context(), &sql.TxOptions{Isolation: sql.LevelSerializable})
	check(t, err)
	equal(t, one[int](t, tx, "TABLE t"), 1)
	exec(t, s.direct, "UPDATE t SET n = 2")
	failure := failureOf(t, try(tx, "UPDATE t SET n = 3"))
	equal(t, failure.SQLState(), "40001")
	equal(t, failure.Retryable, true)
	check(t, tx.Rollback())
}
