package drivers

import (
	"database/sql"
	"database/sql/driver"
	"fmt"
	"syscall"
	"testing"

	"pgkeel.dev/pgkeel"
)

// With a limit, so that the driver would multiplex whatever it could.
const carrying = "pinning=when_needed&" + multiplexing

func (s *site) awaitPinned(count int) {
	s.t.Helper()
	eventually(s.t, fmt.Sprint(count, " pinned sessions"), func() bool {
		return s.server.Metric(s.t, "pgkeel_sessions", `state="pinned"`) == count
	})
}

func TestMoreConnectionsThanThePoolHasEachKeepTheirSetting(t *testing.T) {
	s := newSite(t, "POOL_MAX_SIZE=4")
	exec(t, s.direct, "CREATE VIEW tenant AS SELECT current_setting('app.tenant')")
	db := s.open(carrying)
	var conns []*sql.Conn
	for i := range 20 {
		conns = append(conns, connOf(t, db))
		exec(t, conns[i], fmt.Sprint("SET app.tenant = ", i))
	}
	for i, conn := range conns {
		equal(t, one[int](t, conn, "TABLE tenant"), i)
	}
}

func TestStateHoldsHoweverItIsMade(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, `CREATE PROCEDURE p() LANGUAGE sql AS $$ SET work_mem = '77MB' $$;
		CREATE FUNCTION f() RETURNS void LANGUAGE sql AS $$ SET work_mem = '77MB' $$;
		CREATE TABLE t (a text)`)
	for _, options := range []string{multiplexing, carrying} {
		for _, query := range []string{
			"/* why */ DO $$ BEGIN SET work_mem = '77MB'; END $$",
			"-- why\nCALL p()",
			"SELECT 1; CALL p()",
			"SELECT f()",
			"SELECT set_config('work_mem', '77MB', false)",
			"INSERT INTO t VALUES (set_config('work_mem', '77MB', false))",
		} {
			db := s.open(options)
			conn := connOf(t, db)
			exec(t, conn, query)
			equal(t, query+one[string](t, conn, "SHOW work_mem"), query+"77MB")
			check(t, conn.Close())
			check(t, db.Close())
		}
	}
}

func TestARoleThatABlockSetsHolds(t *testing.T) {
	s := newSite(t)
	db := s.open(carrying)
	conn := connOf(t, db)
	exec(t, conn, "DO 'BEGIN SET ROLE pg_database_owner; END'")
	equal(t, one[bool](t, db, "SELECT current_user = session_user"), true)
	equal(t, one[string](t, conn, "SELECT current_user"), "pg_database_owner")
	equal(t, s.server.Metric(t, "pgkeel_sessions", `state="pinned"`), 0)
}

func TestAHeldCursorPinsUntilItIsClosedAndAlwaysPinsAtOnce(t *testing.T) {
	s := newSite(t)
	conn := connOf(t, s.open(carrying))
	exec(t, conn, "DECLARE held CURSOR WITH HOLD FOR SELECT 7")
	s.awaitPinned(1)
	equal(t, one[int](t, conn, "FETCH held"), 7)
	exec(t, conn, "CLOSE held")
	s.awaitPinned(0)

	equal(t, one[int](t, s.open("pinning=always"), "SELECT 1"), 1)
	s.awaitPinned(1)
}

func TestCarriedSettingsStayWithAPooledConnectionAndRefuseAKey(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE TABLE t (id serial)")
	db := s.open(carrying)
	db.SetMaxOpenConns(1)
	exec(t, db, "SET work_mem = '77MB'")
	mentions(t, try(db, "SELECT 1/0"), "22012")
	equal(t, one[string](t, db, "SHOW work_mem"), "77MB")
	mentions(t, try(db, insert, &pgkeel.Key{Name: "k"}), "carries settings")
	exec(t, db, "RESET work_mem")
	exec(t, db, insert, &pgkeel.Key{Name: "k"})
	s.insertedOnceEach(1)
}

func TestTheLossOfCarriedSettingsIsAnError(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		t.Run(signal.String(), func(t *testing.T) {
			s, balancer, _ := newProxiedSite(t, "PGKEEL_SHUTDOWN_TIMEOUT=1s")
			db := openAt(t, balancer.Address, carrying)
			held, pooled := connOf(t, db), connOf(t, db)
			exec(t, held, "SET work_mem = '77MB'")
			exec(t, pooled, "SET work_mem = '77MB'")
			var inner driver.Validator
			check(t, pooled.Raw(func(c any) error { inner = c.(driver.Validator); return nil }))
			check(t, pooled.Close())

			balancer.Lead(s.serve(cluster.Address).Address)
			s.server.Stop(signal)
			eventually(t, "the loss to be noticed", func() bool { return !inner.IsValid() })
			equal(t, one[string](t, db, "SHOW work_mem"), "4MB")
			failureOf(t, try(held, insert))
			equal(t, try(held, insert) != nil, true)
			equal(t, one[int](t, s.direct, "SELECT count(*) FROM t"), 0)
		})
	}
}
