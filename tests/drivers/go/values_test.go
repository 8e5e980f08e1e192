package drivers

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/big"
	"net"
	"net/netip"
	"testing"
	"time"

	"pgkeel.dev/pgkeel"
)

// table returns a result as the driver gives it. A time becomes text that shows its zone.
func table(t tester, on runner, query string, args ...any) (all [][]any) {
	t.Helper()
	rows, err := on.QueryContext(context.Background(), query, args...)
	check(t, err)
	defer rows.Close()
	names, err := rows.Columns()
	check(t, err)
	for rows.Next() {
		row, targets := make([]any, len(names)), make([]any, len(names))
		for i := range row {
			targets[i] = &row[i]
		}
		check(t, rows.Scan(targets...))
		for i, cell := range row {
			if moment, ok := cell.(time.Time); ok {
				row[i] = [1]string{moment.String()}
			}
		}
		all = append(all, row)
	}
	check(t, rows.Err())
	return all
}

func TestResultsAreThoseOfPgx(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE TYPE mood AS ENUM ('calm'); CREATE DOMAIN age AS int")
	db := s.open("")
	tx := begin(t, db)
	for _, list := range []string{
		"", "NULL, NULL::int, NULL::bytea, '', ''::bytea, true, false, 'é😀'",
		"(-32768)::int2, 2147483647, -9223372036854775808, 4294967295::oid, '7'::xid, 5::age",
		"0.1::float4, 1e308::float8, 'Infinity'::float8, '-Infinity'::float4, 5e-324::float8",
		"1.50, 'NaN'::numeric, 1e40, 12.5::money",
		"'2024-02-29'::date, '0044-03-15 BC'::date, '5874897-12-31'::date, 'infinity'::date",
		"'0001-01-01 BC'::timestamp, '294276-01-01 01:02:03.000001'::timestamp, '-infinity'::timestamp",
		"'2024-06-01 12:00:00.12+02'::timestamptz, 'infinity'::timestamptz",
		"'24:00'::time, '01:02:03+04'::timetz, '1 year 2 days 03:04:05'::interval",
		`'{"a": [1]}'::json, 'null'::jsonb, '<a/>'::xml, 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'::uuid`,
		`ARRAY[1, NULL], '{{a,"b c"},{"",NULL}}'::text[], '{}'::int[], ARRAY['\x00'::bytea]`,
		"'calm'::mood, ROW(1, 'a b'), int4range(1, 5), '10.0.0.0/8'::cidr, B'101', 'a'::char(3), point(1, 2)",
	} {
		want := table(t, s.direct, "SELECT "+list)
		equal(t, table(t, db, "SELECT "+list), want)
		equal(t, table(t, tx, "SELECT "+list), want)
	}
}

type (
	level    int
	label    string
	shout    string
	failer   struct{}
	document map[string]string
)

var errNoValue = errors.New("no value")

func (s *shout) Value() (driver.Value, error)   { return string(*cmp.Or(s, new(shout))) + "!", nil }
func (d document) Value() (driver.Value, error) { return json.Marshal(map[string]string(d)) }
func (failer) Value() (driver.Value, error)     { return nil, errNoValue }

func TestParametersAreStoredAsPgxStoresThem(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE DOMAIN blob AS bytea")
	db, pinned := s.open(multiplexing), s.open("pin=true")
	type point struct{ X, Y int }
	_, network, _ := net.ParseCIDR("10.1.0.0/16")
	for i, c := range []struct {
		sqlType string
		value   any
	}{
		{"int", nil}, {"int", (*int)(nil)}, {"int", new(new(5))}, {"int2", level(3)}, {"text", label("a")},
		{"text", new(shout("a"))}, {"text", (*shout)(nil)},
		{"text", (*sql.NullString)(nil)}, {"int", sql.NullInt32{Int32: 1, Valid: true}},
		{"numeric", uint64(math.MaxUint64)}, {"numeric", "1.50"}, {"float4", float32(0.1)}, {"numeric", 0.1},
		{"bytea", []byte(nil)}, {"bytea", []byte{}}, {"bytea", []byte{0, '\\', 255}}, {"bool", true},
		{"timestamptz", moment}, {"timestamp", &moment}, {"date", moment}, {"timestamptz", time.Time{}},
		{"time", moment}, {"timestamptz", sql.NullTime{Time: moment, Valid: true}}, {"int8", 90 * time.Second},
		{"uuid", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"},
		{"inet", net.IP{10, 0, 0, 1}}, {"inet", netip.MustParseAddr("::1")}, {"cidr", network},
		{"macaddr", net.HardwareAddr{1, 2, 3, 4, 5, 6}},
		{"jsonb", `{"a": "\n"}`}, {"jsonb", json.RawMessage(`["\\"]`)}, {"jsonb", json.RawMessage(nil)},
		{"jsonb", []byte(`{"é": "\n"}`)}, {"json", document{"a": `\`}}, {"text", []byte(`\x41`)}, {"varchar(9)", []byte{}},
		{"blob", []byte{0, 255}}, {"bytea", document{"a": `\`}},
		{"jsonb", map[string]any{"a": 1}}, {"jsonb", &point{1, 2}}, {"jsonb", []point{{1, 2}}},
		{"jsonb", []json.RawMessage{[]byte("{}")}}, {"jsonb", []string{"a", "1"}}, {"jsonb", []any{1, "a", map[string]int{}}},
		{"int[]", []int(nil)}, {"int[]", []int{}}, {"int[]", []*int{new(1), nil}}, {"int[]", [][]int{{1}, {2}}},
		{"text[]", []string{"", "NULL", `"\,{}`}}, {"bytea[]", [][]byte{{0}, nil}}, {"float8[]", [2]float64{1, 0.1}},
		{"timestamptz[]", []time.Time{moment}}, {"bool[]", &[]bool{true}},
		{"int8[]", []time.Duration{time.Second}},
	} {
		t.Run(fmt.Sprintf("%s from %T", c.sqlType, c.value), func(t *testing.T) {
			exec(t, s.direct, fmt.Sprintf("CREATE TABLE t%d (v %s)", i, c.sqlType))
			insert := fmt.Sprintf("INSERT INTO t%d VALUES ($1)", i)
			for _, on := range []runner{s.direct, db, pinned} {
				exec(t, on, insert, c.value)
			}
			stored := table(t, s.direct, fmt.Sprintf("SELECT v::text FROM t%d", i))
			equal(t, stored[1:], [][]any{stored[0], stored[0]})
		})
	}
	huge, _ := new(big.Int).SetString("123456789012345678901234567890", 10)
	equal(t, one[string](t, db, "SELECT $1::numeric + 1", huge), "123456789012345678901234567891")
	equal(t, one[int](t, db, "SELECT count(*) FROM generate_series(1, 9) n WHERE n = ANY($1)", []int{2, 3, 77}), 2)
}

func TestABadParameterIsRefusedAndNamed(t *testing.T) {
	db := newSite(t).open("")
	tx := begin(t, db)
	endless := []any{nil}
	endless[0] = endless
	for words, value := range map[string]any{
		"$1, a chan int": make(chan int), "not UTF-8": "\xff", "NUL": "a\x00", "nested too deeply": endless,
		"named": sql.Named("a", 1), "no value": failer{}, "as a pointer": pgkeel.Key{Name: "a"},
		"unsupported type": map[string]any{"a": func() {}},
	} {
		for _, on := range []runner{db, tx} {
			err := try(on, "SELECT $1::text", value)
			failed(t, err, "invalid_request", pgkeel.NotExecuted)
			mentions(t, err, words)
		}
	}
	causedBy(t, try(tx, "SELECT $1", failer{}), errNoValue)
	mentions(t, try(tx, "SELECT '\xff'"), "not UTF-8")
	check(t, tx.Commit())
}

func TestWhatWouldBeMisreadIsAnError(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE TABLE t (v interval, list interval[])")
	db := s.open("")
	second := time.Second
	for _, duration := range []any{second, &second, new(&second), sql.Null[time.Duration]{V: second, Valid: true}} {
		mentions(t, try(db, "INSERT INTO t (v) VALUES ($1)", duration), "interval")
		mentions(t, try(db, "INSERT INTO t (list) VALUES ($1)", []any{nil, duration}), "interval[]")
	}
	mentions(t, try(db, "INSERT INTO t (list) VALUES ($1)", [][]time.Duration{{second}}), "interval[]")
	for _, notText := range []string{"a\x00b", "a\xffb"} {
		failureOf(t, try(db, "SELECT $1::text", []byte(notText)))
	}
	mentions(t, db.QueryRow("SELECT 'infinity'::date").Scan(new(time.Time)), "string")
	for _, style := range []string{"SQL", "German", "Postgres"} {
		styled := s.open("settings.DateStyle=" + style)
		mentions(t, styled.QueryRow("SELECT '2024-02-03'::date").Scan(new(time.Time)), "DateStyle")
	}
}

func scanArray[T any](db *sql.DB, expression string) (slice []T, err error) {
	err = db.QueryRow("SELECT " + expression).Scan(pgkeel.Array(&slice))
	return slice, err
}

func arrayIs[T any](t *testing.T, db *sql.DB, expression string, want []T) {
	t.Helper()
	got, err := scanArray[T](db, expression)
	check(t, err)
	equal(t, got, want)
}

func TestArrayScansIntoSlices(t *testing.T) {
	db := newSite(t).open("")
	arrayIs(t, db, "NULL::int[]", []int(nil))
	arrayIs(t, db, "'{}'::int[]", []int{})
	arrayIs(t, db, "'[0:1]={5,6}'::int[]", []level{5, 6})
	arrayIs(t, db, "ARRAY[true, false]", []bool{true, false})
	arrayIs(t, db, "'{0.5,-Infinity}'::float8[]", []float64{0.5, math.Inf(-1)})
	arrayIs(t, db, "ARRAY[1, NULL]", []sql.Null[int]{{V: 1, Valid: true}, {}})
	arrayIs(t, db, "ARRAY['2024-02-03'::date]", []time.Time{time.Date(2024, 2, 3, 0, 0, 0, 0, time.UTC)})
	arrayIs(t, db, "'{(1,1),(0,0);(3,3),(2,2)}'::box[]", []string{"(1,1),(0,0)", "(3,3),(2,2)"})
	arrayIs(t, db, "ARRAY['(a', 'b)']", []string{"(a", "b)"})
	arrayIs(t, db, "ARRAY['NULL;a', 'b']", []string{"NULL;a", "b"})
	for expression, words := range map[string]string{
		"ARRAY[1, NULL]": "element 2", "ARRAY[[1]]": "dimension", "ARRAY[300]": "out of range",
		"1": "int64", "'a'": "no array", `'{"a}'`: "not closed",
	} {
		_, err := scanArray[int8](db, expression)
		mentions(t, err, words)
	}
}

func TestArrayGivesAnElementTheBytesThatItsColumnWouldGive(t *testing.T) {
	type blob []byte
	s := newSite(t)
	const list, document = `ARRAY['\x005c41ff'::bytea, '', NULL]`, `["\\", "\n"]`
	content := []byte{0, '\\', 'A', 255}
	exec(t, s.direct, "CREATE DOMAIN blob AS bytea; CREATE DOMAIN blobs AS blob[]")
	// Its elements are themselves spelled like the two forms of a bytea.
	const bounded = `'[0:1]={"\\\\134","\\\\x41"}'::bytea[]`
	var first, second []byte
	check(t, s.direct.QueryRow("SELECT a[0], a[1] FROM (SELECT "+bounded+" AS a) t").Scan(&first, &second))
	for _, format := range []string{"hex", "escape"} {
		db := s.open("pin=true")
		db.SetMaxOpenConns(1)
		exec(t, db, "SET bytea_output = "+format)
		arrayIs(t, db, list, [][]byte{content, {}, nil})
		arrayIs(t, db, list+"::blob[]", [][]byte{content, {}, nil})
		arrayIs(t, db, list+"::blobs", [][]byte{content, {}, nil})
		arrayIs(t, db, `ARRAY['a\\b\101']`, [][]byte{[]byte(`a\\b\101`)})
		arrayIs(t, db, list, []blob{content, {}, nil})
		arrayIs(t, db, list, []*[]byte{&content, {}, nil})
		arrayIs(t, db, list, []sql.Null[[]byte]{{V: content, Valid: true}, {V: []byte{}, Valid: true}, {}})
		arrayIs(t, db, bounded, [][]byte{first, second})
	}
	db := s.open("")
	arrayIs(t, db, "ARRAY['"+document+"'::jsonb]", [][]byte{[]byte(document)})
	arrayIs(t, db, "ARRAY['"+document+"'::jsonb, NULL]", []json.RawMessage{[]byte(document), nil})
	arrayIs(t, s.open("settings.bytea_output=escape"), list+"::blob[]", [][]byte{content, {}, nil})
}
