package drivers

import (
	"testing"

	"github.com/jmoiron/sqlx"
	"github.com/lib/pq"
)

func TestAnotherDriversHabitsGetAnErrorThatNamesTheFix(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE TABLE t (n int)")
	db := s.open("")
	tx := begin(t, db)
	load, err := tx.Prepare(pq.CopyIn("t", "n"))
	check(t, err)
	_, err = load.Exec(1)
	mentions(t, err, "pgkeel.CopyIn")

	extended := sqlx.NewDb(db, "pgkeel")
	insert := func() error {
		_, err := extended.NamedExec("INSERT INTO t VALUES (:n)", map[string]any{"n": 1})
		return err
	}
	sqlx.BindDriver("pgkeel", sqlx.UNKNOWN) // as it is before the fix, also when the test is repeated
	mentions(t, insert(), `sqlx.BindDriver("pgkeel", sqlx.DOLLAR)`)
	sqlx.BindDriver("pgkeel", sqlx.DOLLAR)
	check(t, insert())
	equal(t, one[bool](t, db, `SELECT '{"a": 1}'::jsonb ? $1`, "a"), true)
}
