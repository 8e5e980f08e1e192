// Tests of client/go against a real pgkeel-server and PostgreSQL. scripts/check go runs them.
package drivers

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"sync/atomic"
	"testing"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib"

	"pgkeel.dev/tests/drivers/rig"
)

var (
	cluster   *rig.Postgres
	databases atomic.Int32
)

func TestMain(m *testing.M) {
	time.Local = time.FixedZone("local", 5*3600+1800) // so that local time and UTC cannot be confused
	var err error
	if cluster, err = rig.StartPostgres(); err != nil {
		log.Fatal(err)
	}
	defer cluster.Stop()
	m.Run()
}

func TestTheClusterHasTheChosenShape(t *testing.T) {
	s := newSite(t)
	want := "t C.UTF-8 f"
	if cluster.Production() {
		want = "f de_DE.UTF-8 t"
	}
	equal(t, one[string](t, s.open(""), `SELECT concat_ws(' ', rolsuper, current_setting('lc_messages'),
		current_setting('synchronous_standby_names') <> '') FROM pg_roles WHERE rolname = current_user`), want)
}

// A site is one test's database, with a pgkeel in front of it.
type site struct {
	t        *testing.T
	database string
	direct   *sql.DB // pgx, straight to PostgreSQL: the judge
	server   *rig.Server
}

// newDatabase has no server yet.
func newDatabase(t *testing.T) *site {
	t.Helper()
	s := &site{t: t, database: fmt.Sprint("test_", databases.Add(1))}
	check(t, cluster.CreateDatabase(s.database))
	s.direct = open(t, "pgx", cluster.DirectURL(s.database))
	return s
}

// newSite also lets the test run beside others.
func newSite(t *testing.T, settings ...string) *site {
	t.Helper()
	t.Parallel()
	s := newDatabase(t)
	s.server = s.serve(cluster.Address, settings...)
	return s
}

// serve starts a replica that finds PostgreSQL at the address. Its limits are long enough for a
// busy machine.
func (s *site) serve(address string, settings ...string) *rig.Server {
	s.t.Helper()
	return rig.StartServer(s.t, append([]string{
		"DATABASE_URL=" + cluster.URL(address, s.database), "PGKEEL_CONNECT_TIMEOUT=30s",
		"PGKEEL_BASE_TIMEOUT=30s", "PGKEEL_STALL_TIMEOUT=30s", "POOL_VALIDATION_TIMEOUT=30s",
	}, settings...)...)
}

// open returns a pool of the driver under test, with those options in its URL.
func (s *site) open(options string) *sql.DB { return openAt(s.t, s.server.Address, options) }

func openAt(t *testing.T, address, options string) *sql.DB {
	t.Helper()
	return open(t, "pgkeel", "pgkeel://"+address+"?"+options)
}

func open(t *testing.T, driver, url string) *sql.DB {
	t.Helper()
	db, err := sql.Open(driver, url)
	check(t, err)
	t.Cleanup(func() { db.Close() })
	return db
}

func connOf(t *testing.T, db *sql.DB) *sql.Conn {
	t.Helper()
	conn, err := db.Conn(context.Background())
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

func begin(t *testing.T, on interface {
	BeginTx(context.Context, *sql.TxOptions) (*sql.Tx, error)
}) *sql.Tx {
	t.Helper()
	tx, err := on.BeginTx(context.Background(), nil)
	check(t, err)
	t.Cleanup(func() { tx.Rollback() })
	return tx
}

// awaitBackends waits until so many of the database's other backends meet the condition.
func (s *site) awaitBackends(count int, condition string) {
	s.t.Helper()
	s.await(fmt.Sprintf(`SELECT count(*) = %d FROM pg_stat_activity
		WHERE datname = current_database() AND pid <> pg_backend_pid() AND %s`, count, condition))
}

// await waits until the query gives true on the direct connection.
func (s *site) await(query string) {
	s.t.Helper()
	eventually(s.t, query, func() bool { return one[bool](s.t, s.direct, query) })
}
