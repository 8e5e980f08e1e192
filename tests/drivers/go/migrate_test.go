package drivers

import (
	"errors"
	"fmt"
	"testing"
	"testing/fstest"

	"github.com/golang-migrate/migrate/v4"
	"github.com/golang-migrate/migrate/v4/database"
	"github.com/golang-migrate/migrate/v4/database/postgres"
	suite "github.com/golang-migrate/migrate/v4/database/testing"
	"github.com/golang-migrate/migrate/v4/source/iofs"

	"pgkeel.dev/pgkeel"
	"pgkeel.dev/tests/drivers/rig"
)

// None of these can run twice.
var migrations = []string{
	`CREATE TABLE users (id serial PRIMARY KEY, name text); -- a comment; with a semicolon
	 CREATE FUNCTION greet(name text) RETURNS text LANGUAGE plpgsql AS $$ BEGIN RETURN 'hi; ' || name; END $$;
	 INSERT INTO users (name) VALUES (greet('ada'));`,
	"BEGIN; CREATE TYPE mood AS ENUM ('calm'); ALTER TABLE users ADD mood mood DEFAULT 'calm'; COMMIT;",
	"SELECT pg_advisory_xact_lock(99); ALTER TABLE users ADD age int",
}

func (s *site) migrationDriver() database.Driver {
	s.t.Helper()
	driver, err := postgres.WithInstance(s.open(""), &postgres.Config{})
	check(s.t, err)
	s.t.Cleanup(func() { driver.Close() })
	return driver
}

func (s *site) migrator(scripts ...string) *migrate.Migrate {
	s.t.Helper()
	files := fstest.MapFS{}
	for i, script := range scripts {
		files[fmt.Sprintf("%d_step.up.sql", i+1)] = &fstest.MapFile{Data: []byte(script)}
	}
	source, err := iofs.New(files, ".")
	check(s.t, err)
	migrator, err := migrate.NewWithInstance("iofs", source, "postgres", s.migrationDriver())
	check(s.t, err)
	migrator.LockTimeout = rig.Patience
	return migrator
}

func TestGolangMigratesDatabaseSuitePasses(t *testing.T) {
	suite.Test(t, newSite(t).migrationDriver(), []byte(migrations[0]))
}

func TestGolangMigratesMigrationSuitePasses(t *testing.T) {
	s := newSite(t)
	suite.TestMigrate(t, s.migrator(append(migrations, "CREATE INDEX CONCURRENTLY ON users (name)")...))
	equal(t, one[int](t, s.direct, "SELECT count(*) FROM pg_tables WHERE schemaname = 'public'"), 0)
}

func TestOfTwoRacingMigratorsOneDoesTheWork(t *testing.T) {
	s := newSite(t)
	// The winner is held in its last migration until the other is seen to wait for it.
	gate := begin(t, s.direct)
	exec(t, gate, "SELECT pg_advisory_xact_lock(99)")
	a, b := s.migrator(migrations...), s.migrator(migrations...)
	first, second := inBackground(a.Up), inBackground(b.Up)
	s.awaitBackends(2, "wait_event = 'advisory'")
	check(t, gate.Commit())

	equal(t, errors.Join(first(), second()).Error(), migrate.ErrNoChange.Error())
	equal(t, table(t, s.direct, "SELECT * FROM users, schema_migrations"),
		[][]any{{int64(1), "hi; ada", "calm", nil, int64(3), false}})
	equal(t, one[int](t, s.direct, `SELECT count(*) FROM pg_locks JOIN pg_database d ON d.oid = database
		WHERE locktype = 'advisory' AND datname = current_database()`), 0)
}

func TestAFailedMigrationIsUndoneAndLeftDirty(t *testing.T) {
	s := newSite(t)
	migrator := s.migrator("CREATE TABLE t (); SELECT 1/0")
	var report database.Error
	equal(t, errors.As(migrator.Up(), &report), true)
	failed(t, report.OrigErr, "query_error", pgkeel.RolledBack)
	equal(t, one[bool](t, s.direct, "SELECT dirty AND to_regclass('t') IS NULL FROM schema_migrations"), true)
}
