package drivers

import (
	"bytes"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"runtime"
	"strings"
	"sync"
	"testing"

	"pgkeel.dev/pgkeel"
)

// countWide reads rows whose first column counts from 1, and whose second has 1,000 characters.
func countWide(t *testing.T, on runner, query string, each func(int)) (count int) {
	t.Helper()
	rows, err := on.QueryContext(t.Context(), query)
	check(t, err)
	defer rows.Close()
	for rows.Next() {
		var number int
		var text string
		check(t, rows.Scan(&number, &text))
		if count++; number != count || len(text) != 1000 {
			t.Fatalf("row %d is %d with %d characters", count, number, len(text))
		}
		if each != nil {
			each(count)
		}
	}
	check(t, rows.Err())
	return count
}

func wideRows(count int) string {
	return fmt.Sprintf("SELECT n, repeat('x', 1000) FROM generate_series(1, %d) n", count)
}

// Just over the limit of 4 MiB, PostgreSQL has finished before the service knows that it is too much.
func TestASelectOfAnySizeArrivesWhole(t *testing.T) {
	db := newSite(t).open("")
	for _, count := range []int{0, 1, 4000, 4200, 4500, 6000, 10000, 30000} {
		equal(t, countWide(t, db, wideRows(count), nil), count)
	}
}

// Not beside other tests, whose memory would count.
func TestALargeResultTakesFlatMemory(t *testing.T) {
	s := newDatabase(t)
	s.server = s.serve(cluster.Address)
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before := heap()
	equal(t, countWide(t, s.open(""), wideRows(150_000), func(row int) {
		if row%30_000 != 1 {
			return
		}
		s.awaitBackends(1, "wait_event = 'ClientWrite'") // every buffer on the way is full
		if growth := heap() - before; growth > 24<<20 {
			t.Fatalf("%d bytes are held at row %d of a result of 150 MB", growth, row)
		}
	}), 150_000)
}

func TestAWriteWithALargeReturningRunsOnceAndGivesItsRows(t *testing.T) {
	s := newSite(t)
	db := s.open("")
	insert := "INSERT INTO t (n, body) " + wideRows(4300) + " RETURNING n, body"
	for _, query := range []string{insert, "/* why */ WITH w AS (" + insert + ") SELECT * FROM w"} {
		exec(t, s.direct, "DROP TABLE IF EXISTS t; CREATE TABLE t (id serial, n int, body text)")
		equal(t, countWide(t, db, query, nil), 4300)
		equal(t, one[string](t, s.direct, "SELECT count(*) || ' ' || max(id) FROM t"), "4300 4300")
	}
	equal(t, exec(t, db, insert), 4300)
	equal(t, one[int](t, s.direct, "SELECT count(*) FROM t"), 8600)
}

func TestAWriteHiddenInAFunctionOrAViewHappensOnce(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, `CREATE TABLE t (n int);
		CREATE FUNCTION claim() RETURNS text LANGUAGE plpgsql AS $$ BEGIN
			IF EXISTS (SELECT FROM t) THEN RETURN 'nothing left'; END IF;
			INSERT INTO t VALUES (1);
			RETURN repeat('x', 1000);
		END $$;
		CREATE VIEW claimed AS WITH c AS (SELECT claim()) SELECT n, claim FROM c, generate_series(1, 4200) n`)
	for _, query := range []string{"TABLE claimed", "SELECT n, c FROM claim() c, generate_series(1, 4200) n"} {
		equal(t, countWide(t, s.open(""), query, nil), 4200)
		equal(t, exec(t, s.direct, "DELETE FROM t"), 1)
	}
}

func TestARowTooLargeToPackKeepsItsValues(t *testing.T) {
	s := newSite(t)
	query := `SELECT decode(repeat('00ff5c', 1000000), 'hex'), 7, true, 0.1::float4, '-Infinity'::float8,
		NULL::int, ''::bytea, '2020-02-03 04:05:06+00'::timestamptz, '{"a": 1}'::jsonb, '[0:1][2:3]={{1,NULL},{3,4}}'::int[]`
	got, want := table(t, begin(t, s.open("")), query), table(t, s.direct, query)
	if !bytes.Equal(got[0][0].([]byte), want[0][0].([]byte)) {
		t.Fatal("the large value differs")
	}
	equal(t, got[0][1:], want[0][1:])

	var parts [][]byte
	var words []*string
	check(t, begin(t, s.open("")).QueryRow(`SELECT ARRAY[decode(repeat('5c', 3000000), 'hex'), NULL],
		ARRAY['a"\', NULL, 'NULL']`).Scan(pgkeel.Array(&parts), pgkeel.Array(&words)))
	equal(t, len(parts) == 2 && string(parts[0]) == strings.Repeat(`\`, 3000000) && parts[1] == nil, true)
	equal(t, words, []*string{new(`a"\`), nil, new("NULL")})
}

func TestAFailureAfterSomeRowsIsReported(t *testing.T) {
	rows, err := begin(t, newSite(t).open("")).Query(
		"SELECT repeat('x', 1000), 1 / (5000 - n) FROM generate_series(1, 5000) n")
	check(t, err)
	count := 0
	for ; rows.Next(); count++ {
	}
	equal(t, count > 0, true)
	equal(t, failureOf(t, rows.Err()).SQLState(), "22012")
}

func TestClosingRowsEarlyKeepsTheWriteAndTheTransaction(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE TABLE t (n int, body text)")
	tx := begin(t, s.open(""))
	rows, err := tx.Query("INSERT INTO t " + wideRows(10000) + " RETURNING *")
	check(t, err)
	equal(t, rows.Next(), true)
	mentions(t, try(tx, "SELECT 1"), "busy")
	check(t, rows.Close())
	check(t, tx.Commit())
	equal(t, one[int](t, s.direct, "SELECT count(*) FROM t"), 10000)
}

// database/sql closes rows once more after their end, and lets go of the connection's lock in between.
func TestClosingRowsAgainDoesNotFreeTheConnectionOfOtherRows(t *testing.T) {
	check(t, connOf(t, newSite(t).open("pin=true")).Raw(func(inner any) error {
		query := func(text string) (driver.Rows, error) {
			return inner.(driver.QueryerContext).QueryContext(t.Context(), text, nil)
		}
		first, err := query("SELECT")
		check(t, errors.Join(err, first.Next(nil)))
		equal(t, first.Next(nil), io.EOF)
		second, err := query(wideRows(1000))
		check(t, errors.Join(err, first.Close()))
		_, err = query("SELECT 1")
		mentions(t, err, "busy")
		return second.Close()
	}))
}

func TestGoroutinesThatShareATransactionGetTheirOwnRowsOrBusy(t *testing.T) {
	tx := begin(t, newSite(t).open(""))
	read := func(who int) error {
		rows, err := tx.Query("SELECT $1::int, repeat('x', 1000) FROM generate_series(1, 300)", who)
		if err != nil {
			return err
		}
		defer rows.Close()
		count := 0
		for ; rows.Next(); count++ {
			var got int
			if err := rows.Scan(&got, new(string)); err != nil || got != who {
				return fmt.Errorf("%d got a row of %d: %v", who, got, err)
			}
		}
		if count != 300 {
			return fmt.Errorf("%d got %d rows: %v", who, count, rows.Err())
		}
		return rows.Err()
	}
	var readers sync.WaitGroup
	for who := range 4 {
		readers.Go(func() {
			for served := 0; served < 15 && !t.Failed(); runtime.Gosched() {
				if err := read(who); err == nil {
					served++
				} else if !strings.Contains(err.Error(), "busy") {
					t.Error(err)
				}
			}
		})
	}
	readers.Wait()
	check(t, tx.Commit())
}

func TestAFailureBeforeAnyRowIsTheQuerysOwn(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE TABLE t (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
	for query, state := range map[string]string{"INSERT INTO t VALUES (1), (1)": "23505", "SELECT sqrt(-random())": "2201F"} {
		_, err := s.open("").Query(query)
		equal(t, failureOf(t, err).SQLState(), state)
	}
}

func TestQueryRowReportsACommitThatFails(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE TABLE t (n int UNIQUE DEFERRABLE INITIALLY DEFERRED); INSERT INTO t VALUES (1)")
	err := s.open("").QueryRow("INSERT INTO t VALUES ($1) RETURNING n", 1).Scan(new(int))
	equal(t, failed(t, err, "query_error", pgkeel.RolledBack).SQLState(), "23505")
}

func TestColumnTypesAreThoseOfPgx(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, `CREATE TABLE t (a bool, b bytea, c int2, d int4, e int8, f float4, g float8, h numeric,
		i numeric(12, 3), j text, k varchar, l varchar(10), m char(4), n date, o timestamp(3), p timestamptz,
		q time(0), r interval, s interval second(2), u interval day, v uuid, w jsonb, x int4[], y varbit(9), z inet)`)
	describe := func(db *sql.DB) (described []string) {
		rows, err := db.Query("SELECT * FROM t")
		check(t, err)
		defer rows.Close()
		types, err := rows.ColumnTypes()
		check(t, err)
		for _, c := range types {
			described = append(described, fmt.Sprintln(c.Name(), c.DatabaseTypeName(), c.ScanType(),
				fmt.Sprint(c.Length()), fmt.Sprint(c.DecimalSize()), fmt.Sprint(c.Nullable())))
		}
		return described
	}
	equal(t, describe(s.open("")), describe(s.direct))
}
