package drivers

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"sync"
	"testing"

	"pgkeel.dev/pgkeel"
	"pgkeel.dev/tests/drivers/rig"
)

func TestTwoHundredConnectionsShareAPoolOfTen(t *testing.T) {
	s := newSite(t, "POOL_MAX_SIZE=10")
	exec(t, s.direct, "CREATE TABLE t (who int, backend int)")
	proxy := rig.StartProxy(t, s.server.Address)
	pools := []*sql.DB{openAt(t, proxy.Address, ""), openAt(t, proxy.Address, "settings.app.x=1")}
	var conns []*sql.Conn
	for i := range 200 {
		conns = append(conns, connOf(t, pools[i%2]))
	}
	work := func(who int, conn *sql.Conn) error {
		tx, err := conn.BeginTx(t.Context(), nil)
		if err != nil {
			return err
		}
		err = errors.Join(try(tx, "INSERT INTO t VALUES ($1, pg_backend_pid())", who), tx.Commit())
		var echo int
		err = errors.Join(err, conn.QueryRowContext(t.Context(), "SELECT who FROM t WHERE who = $1", who).Scan(&echo))
		if err == nil && echo != who {
			err = fmt.Errorf("%d got the answer of %d", who, echo)
		}
		return err
	}
	for range 3 {
		var waits []func() error
		for who, conn := range conns {
			waits = append(waits, inBackground(func() error { return work(who, conn) }))
		}
		for _, wait := range waits {
			check(t, wait())
		}
	}
	equal(t, pools[0].Stats().OpenConnections+pools[1].Stats().OpenConnections, 200)
	equal(t, one[string](t, s.direct,
		"SELECT concat_ws(' ', count(*), count(DISTINCT who), count(DISTINCT backend) <= 10) FROM t"), "600 200 t")
	_, ever := proxy.Connections()
	equal(t, ever, 1)

	for _, conn := range conns {
		check(t, conn.Close())
	}
	check(t, errors.Join(pools[0].Close(), pools[1].Close()))
	eventually(t, "the gRPC connection to close", func() bool {
		open, _ := proxy.Connections()
		return open == 0
	})
}

func TestOnlyWhatNeedsTheSessionUsesIt(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE TABLE t (n int)")
	calls := func(rpc string) int { return s.server.Metric(t, "pgkeel_calls_total", `rpc="`+rpc+`"`) }
	db := s.open("timeout=30")
	exec(t, db, "INSERT INTO t VALUES ($1)", 1)
	equal(t, one[int](t, db, "SELECT count(*) FROM t WHERE n IN ($1)", 1), 1)
	eventually(t, "two multiplexed calls", func() bool { return calls("Query") == 2 })
	equal(t, calls("Session"), 0)

	exec(t, db, "CREATE INDEX ON t (n)")
	equal(t, one[int](t, db, "DELETE FROM t RETURNING n"), 1)
	exec(t, s.open("timeout=31"), "SELECT 1")
	exec(t, s.open(""), "INSERT INTO t VALUES ($1)", 1)
	equal(t, one[int](t, s.open(""), "TABLE t"), 1)
	eventually(t, "four steps and one more call", func() bool { return calls("Session") == 4 && calls("Query") == 3 })
}

func TestConcurrentCallersEachGetTheirOwnAnswer(t *testing.T) {
	db := newSite(t).open("")
	var callers sync.WaitGroup
	for caller := range 64 {
		callers.Go(func() {
			for turn := range 30 {
				var got int
				err := db.QueryRow("SELECT $1::int + 0 / $2::int", caller*100+turn, turn%10).Scan(&got)
				var failure *pgkeel.Failure
				if divides := turn%10 != 0; divides && (err != nil || got != caller*100+turn) ||
					!divides && !(errors.As(err, &failure) && failure.SQLState() == "22012") {
					t.Errorf("turn %d of caller %d: %d, %v", turn, caller, got, err)
				}
			}
		})
	}
	callers.Wait()
}

func TestAConnectionKeepsItsStateToItself(t *testing.T) {
	s := newSite(t)
	db := s.open("")
	conn := connOf(t, db)
	exec(t, conn, "SELECT pg_advisory_lock($1)", 7) // refused on Multiplex, and moved
	exec(t, conn, "SET work_mem = '77MB'; CREATE TEMP TABLE mine (n int)")
	exec(t, conn, "INSERT INTO mine VALUES ($1)", 5)
	mentions(t, try(conn, "SELECT 1/0"), "22012")
	equal(t, one[int](t, conn, "SELECT n FROM mine"), 5)
	equal(t, one[string](t, conn, "SHOW work_mem"), "77MB")
	equal(t, one[string](t, db, "SHOW work_mem"), "4MB")
	equal(t, one[bool](t, s.direct, "SELECT pg_try_advisory_xact_lock(7)"), false)

	check(t, errors.Join(conn.Close(), db.Close()))
	s.await("SELECT pg_try_advisory_xact_lock(7)")
}

func TestAPooledConnectionBehavesAsWithPgx(t *testing.T) {
	s := newSite(t)
	story := func(db *sql.DB) []any {
		db.SetMaxOpenConns(1)
		exec(t, db, "CREATE TEMP TABLE mine (n int)")
		mentions(t, try(db, "SELECT 1/0"), "22012")
		told := []any{exec(t, db, "INSERT INTO mine VALUES (1), (2)"), one[int](t, db, "SELECT sum(n) FROM mine"),
			exec(t, db, "DELETE FROM mine; INSERT INTO mine VALUES (1), (2), (3)"),
			exec(t, db, ""), exec(t, db, "-- nothing"), exec(t, db, "SELECT * FROM mine")}
		// A connection that comes back inside a transaction is not lent again.
		exec(t, db, "BEGIN; CREATE TABLE never (n int)")
		return append(told, table(t, db, "SELECT to_regclass('never'), to_regclass('mine')"))
	}
	equal(t, story(s.open("")), story(s.direct))
}

func TestSeveralStatementsInOneExecCommitTogether(t *testing.T) {
	s := newSite(t)
	db := s.open("")
	exec(t, db, "CREATE TABLE t (n int); INSERT INTO t VALUES (1)")
	exec(t, db, "INSERT INTO t VALUES (2); INSERT INTO t VALUES (3)")
	failure := failed(t, try(db, "INSERT INTO t VALUES (4); SELECT 1/0"), "query_error", pgkeel.RolledBack)
	equal(t, failure.GetStatementIndex(), 1)
	mentions(t, try(db, "INSERT INTO t VALUES ($1); SELECT 1", 5), "42601")
	exec(t, db, "VACUUM t")
	equal(t, one[int](t, s.direct, "SELECT sum(n) FROM t"), 6)
}

func TestALostPinnedConnectionIsNeverUsedAsIfNothingHappened(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE TABLE t (n int)")
	db := s.open("")
	for _, busy := range []bool{false, true} {
		conn := connOf(t, db)
		backend := one[int](t, conn, "SELECT pg_backend_pid() FROM pg_advisory_lock(7)")
		if busy {
			failureOf(t, try(conn, "SELECT pg_terminate_backend(pg_backend_pid())"))
		} else {
			exec(t, s.direct, "SELECT pg_terminate_backend($1, 100000)", backend)
		}
		// The first may cross the news on its way. None may run without the lock.
		failureOf(t, try(conn, "INSERT INTO t VALUES (1)"))
		if err := try(conn, "INSERT INTO t VALUES (1)"); !errors.Is(err, sql.ErrConnDone) {
			causedBy(t, err, driver.ErrBadConn)
			equal(t, failureOf(t, err).Outcome, pgkeel.NotExecuted)
		}
		equal(t, one[int](t, db, "SELECT count(*) FROM t"), 0)
	}
}

func TestThePoolReplacesAPinnedConnectionThatWasLostWhileIdle(t *testing.T) {
	s := newSite(t)
	db := s.open("")
	conn := connOf(t, db)
	exec(t, conn, "SET work_mem = '77MB'")
	backend := one[int](t, conn, "SELECT pg_backend_pid()")
	var inner driver.Validator
	check(t, conn.Raw(func(c any) error { inner = c.(driver.Validator); return nil }))
	check(t, conn.Close())
	exec(t, s.direct, "SELECT pg_terminate_backend($1)", backend)
	eventually(t, "the loss to be noticed", func() bool { return !inner.IsValid() })
	equal(t, one[string](t, db, "SHOW work_mem"), "4MB")
}

func TestTheURLsOptionsApplyOnBothRoutes(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, `CREATE SCHEMA shop; CREATE TABLE shop.t (id serial);
		CREATE VIEW shop.tenant AS SELECT current_setting('app.tenant')`)
	db := s.open("read_only=true&settings.search_path=shop&settings.app.tenant=7")
	for _, on := range []runner{db, begin(t, db)} {
		equal(t, one[string](t, on, "TABLE tenant"), "7")
		equal(t, failureOf(t, try(on, "INSERT INTO t DEFAULT VALUES")).SQLState(), "25006")
	}
	refused := s.open("settings.statement_timeout=1")
	mentions(t, refused.Ping(), "statement_timeout")
	_, err := refused.Begin()
	mentions(t, err, "statement_timeout")

	pinned := connOf(t, s.open("pin=true"))
	for id := range 2 {
		exec(t, pinned, "INSERT INTO shop.t DEFAULT VALUES")
		equal(t, one[int](t, pinned, "SELECT lastval()"), id+1)
		exec(t, pinned, "DISCARD ALL")
	}
}

func TestAConnectorAndPreparedStatementsWork(t *testing.T) {
	s := newSite(t)
	connector, err := pgkeel.NewConnector("pgkeel://" + s.server.Address)
	check(t, err)
	db := sql.OpenDB(connector)
	defer db.Close()
	double, err := db.PrepareContext(context.Background(), "SELECT 2 * $1::int")
	check(t, err)
	for _, statement := range []*sql.Stmt{double, begin(t, db).Stmt(double)} {
		var got int
		check(t, statement.QueryRow(21).Scan(&got))
		equal(t, got, 42)
		_, err = statement.Exec(1, 2)
		failureOf(t, err)
	}
}
