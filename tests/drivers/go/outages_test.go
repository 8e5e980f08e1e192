package drivers

import (
	"database/sql"
	"database/sql/driver"
	"errors"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"pgkeel.dev/pgkeel"
	"pgkeel.dev/tests/drivers/rig"
)

// newProxiedSite has a proxy on each side of pgkeel, and a table t whose ids count every attempt
// to insert.
func newProxiedSite(t *testing.T, settings ...string) (s *site, front, back *rig.Proxy) {
	t.Parallel()
	s = newDatabase(t)
	exec(t, s.direct, cluster.TableSQL("t", "id serial"))
	back = rig.StartProxy(t, cluster.Address)
	s.server = s.serve(back.Address, settings...)
	return s, rig.StartProxy(t, s.server.Address), back
}

const (
	insert = "INSERT INTO t DEFAULT VALUES"
	// An option without which an Exec goes on the session.
	multiplexing = "timeout=30"
)

// insertedOnceEach checks the number of rows, and that no other attempt was made.
func (s *site) insertedOnceEach(count int) {
	s.t.Helper()
	equal(s.t, one[int](s.t, s.direct, "SELECT count(*) FROM t"), count)
	equal(s.t, one[int](s.t, s.direct, "SELECT last_value FROM t_id_seq"), count)
}

// cutOnceCommitted lets the work insert its row, and cuts the connection before the answer.
func (s *site) cutOnceCommitted(proxy *rig.Proxy, work func() error) error {
	s.t.Helper()
	before := one[int](s.t, s.direct, "SELECT count(*) FROM t")
	proxy.Mute()
	wait := inBackground(work)
	eventually(s.t, "the commit", func() bool { return one[int](s.t, s.direct, "SELECT count(*) FROM t") > before })
	proxy.Cut()
	return wait()
}

func TestACutDuringCommitIsUnknownAndNeverRepeated(t *testing.T) {
	commit := func(t *testing.T, db *sql.DB) func() error {
		tx := begin(t, db)
		exec(t, tx, insert)
		return tx.Commit
	}
	lone := func(query string) func(*testing.T, *sql.DB) func() error {
		return func(t *testing.T, db *sql.DB) func() error {
			check(t, db.Ping())
			return func() error { return try(db, query) }
		}
	}
	for name, c := range map[string]struct {
		prepare func(*testing.T, *sql.DB) func() error
		behind  bool
	}{
		"a transaction":                {prepare: commit},
		"a transaction, behind pgkeel": {prepare: commit, behind: true},
		"a multiplexed statement":      {prepare: lone(insert)},
		"a statement on the session":   {prepare: lone("DO $$ BEGIN " + insert + "; END $$")},
	} {
		t.Run(name, func(t *testing.T) {
			s, proxy, back := newProxiedSite(t)
			db := openAt(t, proxy.Address, multiplexing)
			if c.behind {
				proxy = back
			}
			err := s.cutOnceCommitted(proxy, c.prepare(t, db))
			equal(t, failed(t, err, "connection_failed", pgkeel.Unknown).Retryable, false)
			equal(t, errors.Is(err, driver.ErrBadConn), false)
			eventually(t, "the pool to work again", func() bool { return db.Ping() == nil })
			s.insertedOnceEach(1)
		})
	}
}

func TestACutInsideATransactionRollsItBack(t *testing.T) {
	s, proxy, _ := newProxiedSite(t)
	tx := begin(t, openAt(t, proxy.Address, ""))
	exec(t, tx, insert)
	wait := execUnder(t.Context(), tx, longSleep)
	s.awaitBackends(1, sleeping)
	proxy.Cut()
	failed(t, wait(), "connection_failed", pgkeel.RolledBack)
	failed(t, try(tx, insert), "connection_failed", pgkeel.NotExecuted)
	failed(t, tx.Commit(), "connection_failed", pgkeel.NotExecuted)
	s.awaitBackends(0, sleeping)
	equal(t, one[int](t, s.direct, "SELECT count(*) FROM t"), 0)
}

func TestAnUnreachableServiceIsNamedAndTheFirstCallAfterItWorks(t *testing.T) {
	s, proxy, _ := newProxiedSite(t)
	db := openAt(t, proxy.Address, "")
	proxy.Lead("")
	_, beginning := db.Begin()
	for _, err := range []error{try(db, insert), beginning, openAt(t, cluster.Address, "").Ping()} {
		equal(t, failed(t, err, "connection_failed", pgkeel.NotExecuted).Retryable, true)
		mentions(t, err, "Cannot reach pgkeel at 127.0.0.1:")
	}
	proxy.Lead(s.server.Address)
	exec(t, db, insert)
	s.insertedOnceEach(1)
}

// keepInserting has several callers insert, on both routes, until the returned function is called.
func keepInserting(t *testing.T, db *sql.DB, inserted *atomic.Int64) (stop func()) {
	var stopping atomic.Bool
	var waits []func() error
	for caller := range 6 {
		conn := connOf(t, db) // on which database/sql would hide no ErrBadConn
		query := []string{insert, "DO $$ BEGIN " + insert + "; END $$"}[caller%2]
		waits = append(waits, inBackground(func() error {
			for !stopping.Load() {
				if err := try(conn, query); err != nil {
					t.Error(err)
					return err
				}
				inserted.Add(1)
			}
			return nil
		}))
	}
	t.Cleanup(func() { stopping.Store(true) })
	return func() {
		stopping.Store(true)
		for _, wait := range waits {
			check(t, wait())
		}
	}
}

func TestNoConnectionSeesARollingRestart(t *testing.T) {
	s, balancer, _ := newProxiedSite(t)
	db := openAt(t, balancer.Address, multiplexing)
	var idle []*sql.Conn
	for range 20 {
		idle = append(idle, connOf(t, db))
	}
	useIdle := func() {
		for _, conn := range idle {
			check(t, conn.PingContext(t.Context()))
			check(t, begin(t, conn).Commit())
		}
	}
	var inserted atomic.Int64
	stop := keepInserting(t, db, &inserted)
	for range 3 {
		useIdle()
		old := s.server
		open := begin(t, db)
		exec(t, open, insert)
		s.server = s.serve(cluster.Address)
		balancer.Lead(s.server.Address)
		old.Signal(syscall.SIGTERM)
		eventually(t, "the drain", func() bool { return strings.Contains(old.Log(), "shutting_down") })
		useIdle() // while the old replica waits for the transaction
		check(t, open.Commit())
		inserted.Add(1)
		eventually(t, "the old replica to exit", old.Exited)
	}
	useIdle()
	stop()
	s.insertedOnceEach(int(inserted.Load()))
}

func TestNoConnectionSeesItsChannelGrowOld(t *testing.T) {
	s, proxy, _ := newProxiedSite(t, "PGKEEL_MAX_CONNECTION_AGE=1s")
	db := openAt(t, proxy.Address, multiplexing)
	pinned := connOf(t, db)
	exec(t, pinned, "SET work_mem = '77MB'")
	var inserted atomic.Int64
	stop := keepInserting(t, db, &inserted)
	eventually(t, "new connections", func() bool {
		_, ever := proxy.Connections()
		return ever >= 3 && inserted.Load() > 0 || t.Failed()
	})
	stop()
	equal(t, one[string](t, pinned, "SHOW work_mem"), "77MB")
	s.insertedOnceEach(int(inserted.Load()))
}

func TestARequestThatIsTooLargeFailsAlone(t *testing.T) {
	s, proxy, _ := newProxiedSite(t, "PGKEEL_MAX_REQUEST_BYTES=8KiB")
	db := openAt(t, proxy.Address, multiplexing)
	var inserted atomic.Int64
	stop := keepInserting(t, db, &inserted)
	for _, size := range []int{9000, 9000, 9000, 100_000} {
		failed(t, try(db, "SELECT $1", make([]byte, size)), "invalid_request", pgkeel.NotExecuted)
	}
	stop()
	exec(t, db, insert)
	s.insertedOnceEach(int(inserted.Load()) + 1)
}

func TestTheURLOrElseTheServiceDecidesWhetherACallWaitsForTheDatabase(t *testing.T) {
	for setting, options := range map[string]struct{ hasty, patient string }{
		"false": {patient: "wait_for_database=true"},
		"true":  {hasty: "wait_for_database=false"},
	} {
		t.Run(setting, func(t *testing.T) {
			s, _, back := newProxiedSite(t, "PGKEEL_WAIT_FOR_DATABASE="+setting)
			hasty, patient := s.open(options.hasty+"&timeout=9m"), s.open(options.patient+"&"+multiplexing)
			back.Lead("")
			back.Cut()
			eventually(t, "a refusal", func() bool { return failureOf(t, hasty.Ping()).Outcome == pgkeel.NotExecuted })
			equal(t, failureOf(t, hasty.Ping()).Duration.AsDuration() < 20*time.Second, true)
			multiplexed := execUnder(t.Context(), patient, insert)
			onSession := execUnder(t.Context(), patient, "DO $$ BEGIN "+insert+"; END $$")
			eventually(t, "both to wait", func() bool { return s.server.Metric(t, "pgkeel_pool_waiters", "") == 2 })
			back.Lead(cluster.Address)
			check(t, errors.Join(multiplexed(), onSession()))
			s.insertedOnceEach(2)
		})
	}
}
