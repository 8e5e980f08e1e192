package drivers

import (
	"context"
	"database/sql/driver"
	"errors"
	"testing"
	"time"

	"pgkeel.dev/pgkeel"
	"pgkeel.dev/tests/drivers/rig"
)

const (
	longSleep = "SELECT pg_sleep(3600)"
	sleeping  = "wait_event = 'PgSleep'"
)

func execUnder(ctx context.Context, on runner, query string) func() error {
	return inBackground(func() error {
		_, err := on.ExecContext(ctx, query)
		return err
	})
}

func TestACancelStopsTheStatementInPostgreSQL(t *testing.T) {
	s := newSite(t)
	db := s.open("")
	pinned := connOf(t, db)
	exec(t, pinned, "SET work_mem = '77MB'")
	for _, on := range []runner{s.open(multiplexing), db, begin(t, db), pinned} {
		ctx, cancel := context.WithCancel(t.Context())
		wait := execUnder(ctx, on, longSleep)
		s.awaitBackends(1, sleeping)
		cancel()
		err := wait()
		causedBy(t, err, context.Canceled)
		failed(t, err, "cancelled", pgkeel.RolledBack)
		s.awaitBackends(0, sleeping)
	}
	equal(t, one[string](t, pinned, "SHOW work_mem"), "77MB")
}

func TestADeadlineBecomesTheStatementTimeout(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE VIEW allowed AS SELECT extract(epoch FROM current_setting('statement_timeout')::interval)")
	within := func(on runner, deadline time.Duration, most float64) {
		t.Helper()
		ctx, cancel := context.WithTimeout(t.Context(), deadline)
		defer cancel()
		var seconds float64
		check(t, on.QueryRowContext(ctx, "TABLE allowed").Scan(&seconds))
		if seconds > most || seconds < most/4 {
			t.Fatalf("the statement had %v s, want a little under %v", seconds, most)
		}
	}
	db := s.open("")
	within(db, 20*time.Second, 20)
	within(db, 300*time.Second, 300) // past the cap on a multiplexed call
	within(begin(t, db), 25*time.Second, 25)
	within(s.open("timeout=20"), time.Hour, 20)
	within(s.open("timeout=9m"), 100*time.Second, 100)
}

func TestWithoutADeadlineAStatementHasOneLimitOnEitherPath(t *testing.T) {
	s := newSite(t, "PGKEEL_ADAPTIVE_TIMEOUT=false", "PGKEEL_BASE_TIMEOUT=1s", "PGKEEL_MIN_TIMEOUT=1s", "PGKEEL_MAX_TIMEOUT=2s")
	exec(t, s.direct, `CREATE TABLE t (id serial);
		CREATE VIEW slow AS SELECT 7 FROM pg_sleep(2.1);
		CREATE VIEW allowed AS SELECT extract(epoch FROM current_setting('statement_timeout')::interval) AS seconds`)
	db := s.open("")
	write := inBackground(func() error { return try(db, "INSERT INTO t SELECT nextval('t_id_seq') FROM slow") })
	read := inBackground(func() error { return s.open("timeout=30").QueryRow("TABLE slow").Scan(new(int)) })
	equal(t, one[int](t, db, "TABLE slow"), 7)
	check(t, errors.Join(write(), read()))
	s.insertedOnceEach(1)

	// With the default cap, neither a read nor a keyed write is held to the adaptive limit.
	db = openAt(t, s.serve(cluster.Address, "PGKEEL_BASE_TIMEOUT=5s").Address, "")
	equal(t, one[float64](t, db, "TABLE allowed") > 10, true)
	equal(t, one[float64](t, db, "TABLE allowed", &pgkeel.Key{Name: "a"}) > 10, true)
}

func TestADeadlineIsReportedAsOne(t *testing.T) {
	s := newSite(t)
	db := s.open("")
	for _, on := range []runner{db, begin(t, db)} {
		ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
		err := execUnder(ctx, on, longSleep)()
		cancel()
		causedBy(t, err, context.DeadlineExceeded)
		failureOf(t, err)
		s.awaitBackends(0, sleeping)
	}

	exec(t, s.direct, "CREATE TABLE t ()")
	exec(t, begin(t, s.direct), "LOCK t")
	err := try(s.open("timeout=9m&settings.lock_timeout=1"), "TABLE t")
	equal(t, failureOf(t, err).SQLState(), "55P03")
	equal(t, errors.Is(err, context.DeadlineExceeded), false)
}

func TestACancelStopsAResultThatIsBeingRead(t *testing.T) {
	s := newSite(t)
	conn := connOf(t, s.open(""))
	ctx, cancel := context.WithCancel(t.Context())
	rows, err := conn.QueryContext(ctx, "SELECT generate_series(1, 1e12::int8), repeat('x', 1000)")
	check(t, err)
	equal(t, rows.Next(), true)
	cancel()
	for rows.Next() {
	}
	causedBy(t, rows.Err(), context.Canceled)
	rows.Close()
	s.awaitBackends(0, "state = 'active' AND query LIKE '%1e12%'")
	equal(t, one[int](t, conn, "SELECT 1"), 1)
}

func TestALateCancelNeverReachesTheNextStatement(t *testing.T) {
	conn := connOf(t, newSite(t).open("pin=true"))
	exec(t, conn, "SELECT 1")
	for turn := range 100 {
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Duration(turn)*20*time.Microsecond, cancel)
		if _, err := conn.ExecContext(ctx, "SELECT 1"); err != nil {
			causedBy(t, err, context.Canceled)
		}
		exec(t, conn, "SELECT pg_sleep(0.002)")
	}
}

func TestACancelledTransactionIsRolledBack(t *testing.T) {
	s := newSite(t)
	ctx, cancel := context.WithCancel(t.Context())
	tx, err := s.open("").BeginTx(ctx, nil)
	check(t, err)
	exec(t, tx, "CREATE TABLE t ()")
	cancel()
	s.awaitBackends(0, "xact_start IS NOT NULL")
	equal(t, one[bool](t, s.direct, "SELECT to_regclass('t') IS NULL"), true)
}

func TestASilentServiceCannotHoldACallPastItsDeadline(t *testing.T) {
	s := newSite(t)
	proxy := rig.StartProxy(t, s.server.Address)
	db, unconnected := openAt(t, proxy.Address, ""), openAt(t, proxy.Address, "token=own-channel")
	check(t, db.Ping())
	tx := begin(t, db)
	proxy.Mute()
	for on, outcome := range map[runner]pgkeel.Outcome{
		db: pgkeel.Unknown, tx: pgkeel.RolledBack, unconnected: pgkeel.NotExecuted,
	} {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		err := execUnder(ctx, on, longSleep)()
		cancel()
		causedBy(t, err, context.DeadlineExceeded)
		failed(t, err, "timeout", outcome)
	}
	causedBy(t, tx.Commit(), driver.ErrBadConn)
}
