package rig

import (
	"database/sql"
	"errors"
	"fmt"
	"os"
	"strings"
)

// The production shape is that of tests/support/production_shape.h: a German cluster with a
// synchronous standby, a login that is no superuser, and databases that write nothing as PostgreSQL
// does by default.

const german = "de_DE.UTF-8"

func productionChosen() (bool, error) {
	shape := os.Getenv("PGKEEL_TEST_SHAPE")
	if shape != "" && shape != "plain" && shape != "production" {
		return false, errors.New("PGKEEL_TEST_SHAPE must be plain or production, not " + shape)
	}
	return shape == "production", nil
}

// Production reports whether the cluster has the production shape.
func (p *Postgres) Production() bool { return p.production }

// compileGerman gives localedef a path rather than a name, so that it leaves the system's archive alone.
func (p *Postgres) compileGerman() error {
	localedef := command("localedef", "--inputfile=de_DE", "--charmap=UTF-8", p.path(german))
	localedef.SysProcAttr.Credential = p.account
	return run(localedef)
}

// shapeCluster copies the standby first, whose log must be English for serve to see it start.
func (p *Postgres) shapeCluster() error {
	standby := p.path("standby")
	if err := run(p.program("pg_basebackup", "--no-sync", "--checkpoint=fast", "--write-recovery-conf",
		"--pgdata="+standby, "--dbname="+p.url("postgres", p.Address, "postgres"))); err != nil {
		return err
	}
	if _, err := p.serve(standby); err != nil {
		return err
	}
	commands := []string{"CREATE ROLE anon", "ALTER SYSTEM SET synchronous_standby_names = '*'"}
	for _, category := range []string{"messages", "monetary", "numeric", "time"} {
		commands = append(commands, fmt.Sprintf("ALTER SYSTEM SET lc_%s = '%s'", category, german))
	}
	// Backends wait only once the checkpointer has read the setting, as it does between checkpoints.
	for _, command := range append(commands, "SELECT pg_reload_conf()", "CHECKPOINT", "CHECKPOINT") {
		if _, err := p.admin.Exec(command); err != nil {
			return err
		}
	}
	if !Until(func() bool {
		return p.admin.QueryRow("SELECT FROM pg_stat_replication WHERE sync_state = 'sync'").Scan() == nil
	}) {
		return errors.New("the standby did not become synchronous:\n" + p.daemons[0].Log())
	}
	return nil
}

func (p *Postgres) furnish(database string) error {
	db, err := sql.Open("pgx", p.url("postgres", p.Address, database))
	if err != nil {
		return err
	}
	defer db.Close()
	_, err = db.Exec(fmt.Sprintf(`
		ALTER DATABASE %[1]s SET DateStyle = 'German, DMY';
		ALTER DATABASE %[1]s SET TimeZone = 'Europe/Berlin';
		ALTER DATABASE %[1]s SET IntervalStyle = 'iso_8601';
		ALTER DATABASE %[1]s SET extra_float_digits = 0;
		ALTER DATABASE %[1]s SET bytea_output = 'escape';
		ALTER SCHEMA public OWNER TO app;
		REVOKE CREATE ON SCHEMA public FROM PUBLIC;
		ALTER DEFAULT PRIVILEGES FOR ROLE postgres, app GRANT ALL ON TABLES TO app, anon;
		ALTER DEFAULT PRIVILEGES FOR ROLE postgres, app GRANT ALL ON SEQUENCES TO app, anon`, database))
	return err
}

// TableSQL makes a table. In the production shape it is partitioned by its first column, and has one
// more, "tenant", by which row security shows a row only under the app.tenant that wrote it.
func (p *Postgres) TableSQL(name, columns string) string {
	if !p.production {
		return fmt.Sprintf("CREATE TABLE %s (%s)", name, columns)
	}
	return fmt.Sprintf(`
		CREATE TABLE %[1]s (%[2]s, tenant text DEFAULT %[4]s) PARTITION BY HASH (%[3]s);
		CREATE TABLE %[1]s_0 PARTITION OF %[1]s FOR VALUES WITH (MODULUS 2, REMAINDER 0);
		CREATE TABLE %[1]s_1 PARTITION OF %[1]s FOR VALUES WITH (MODULUS 2, REMAINDER 1);
		ALTER TABLE %[1]s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
		CREATE POLICY own_rows ON %[1]s USING (tenant = %[4]s)`,
		name, columns, strings.Fields(columns)[0], "coalesce(current_setting('app.tenant', true), '')")
}
