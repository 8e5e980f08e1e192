package pgkeel

import "testing"

func TestOnlyAPlainReadIsOne(t *testing.T) {
	for sql, want := range map[string]bool{
		"SELECT a FROM t WHERE id = $1":                      true,
		" -- why\n/* how */ (select COUNT (*) from t)":       true,
		"WITH w AS (SELECT 1) SELECT updated_at FROM w":      true,
		"SELECT 1 + (2) WHERE a IN (1, 2) AND (b = ANY($1))": true,
		"SELECT claim()":                                false,
		`SELECT "Claim" ()`:                             false,
		"SELECT größe(1)":                               false,
		"SELECT count(nextval('s'))":                    false,
		"SELECT * FROM t FOR UPDATE":                    false,
		"SELECT * INTO u FROM t":                        false,
		"WITH w AS (DELETE FROM t RETURNING *) TABLE w": false,
		"/* /* */ SELECT */ TRUNCATE t":                 false,
		"SHOW transaction_read_only":                    false,
		"":                                              false,
	} {
		if got := isPlainRead(sql); got != want {
			t.Errorf("isPlainRead(%q) = %v", sql, got)
		}
	}
}

func TestWhatMayLeaveStateDoesNotSeemStateless(t *testing.T) {
	for sql, want := range map[string]bool{
		"INSERT INTO t (a) VALUES ($1)":     true,
		"SELECT count(*) FROM t FOR UPDATE": true,
		"SELECT pg_notify('jobs', '')":      true,
		"SELECT set_tenant($1)":             false,
		"DO 'BEGIN END'":                    false,
		"-- SELECT\n/* SELECT */ call p()":  false,
		"/* /* */ SELECT */ DO 'BEGIN END'": false,
	} {
		if got := seemsStateless(sql); got != want {
			t.Errorf("seemsStateless(%q) = %v", sql, got)
		}
	}
}

func TestAStatementIsCutAfterItsWith(t *testing.T) {
	for _, want := range [][3]string{
		{"", "SELECT (1)", ""},
		{"", "SELECT ';'", "; -- end;"},
		{"WITH a (x) AS (SELECT (1)), b AS (TABLE a)", " /* ( */ DELETE FROM t", ""},
		{`WITH "(" AS (SELECT ')', E'\')', $$)$$)`, "(SELECT 1) UNION (SELECT 2)", ";"},
	} {
		if with, main := cutWith(want[0] + want[1] + want[2]); with != want[0] || main != want[1] {
			t.Errorf("got %q and %q, want %q", with, main, want[:2])
		}
	}
}

func TestInDoubtAStatementMayCommit(t *testing.T) {
	for _, c := range []struct {
		sql             string
		inside, outside bool
	}{
		{"INSERT INTO t VALUES (1);\n", false, true},
		{"BEGIN READ ONLY", false, false},
		{"ROLLBACK", false, true},
		{"-- done\rEnd", true, true},
		{"/**/commit", true, true},
		{"PREPARE TRANSACTION 'a'", true, true},
		{"BEGIN; DELETE FROM t; COMMIT", true, true},
		{"/* /* */ SELECT */ COMMIT", true, true},
		{"/* /*/ SELECT */ */ COMMIT", true, true},
	} {
		if mayCommit(c.sql, true) != c.inside || mayCommit(c.sql, false) != c.outside {
			t.Errorf("mayCommit(%q) is wrong", c.sql)
		}
	}
}
