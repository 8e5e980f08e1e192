package drivers

import (
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/big"
	"net/netip"
	"net/url"
	"strings"
	"testing"
	"time"

	"pgkeel.dev/pgkeel"
)

// Types whose methods give them other forms than their kind's.
type (
	state    int
	switched bool
	degrees  float64
	rank     int
	grade    int
	pointed  int
	quoted   string
	colour   string
	tags     []string
	joined   []string
	digest   [2]byte
	armoured []byte
	money    struct{ Cents int }
	stamp    struct{ Serial int }
	stored   int
)

func (s state) String() string                  { return [...]string{"off", "on"}[s] }
func (switched) String() string                 { return "yes" }
func (d degrees) String() string                { return fmt.Sprint(float64(d), "°") }
func (rank) MarshalJSON() ([]byte, error)       { return []byte(`"first"`), nil }
func (grade) MarshalText() ([]byte, error)      { return []byte("A"), nil }
func (*pointed) String() string                 { return "pointed" }
func (q quoted) MarshalJSON() ([]byte, error)   { return json.Marshal([]string{string(q)}) }
func (c colour) String() string                 { return "colour " + string(c) }
func (t tags) String() string                   { return strings.Join(t, "+") }
func (j joined) MarshalJSON() ([]byte, error)   { return json.Marshal(strings.Join(j, "+")) }
func (d digest) String() string                 { return fmt.Sprintf("%x", d[:]) }
func (a armoured) MarshalJSON() ([]byte, error) { return fmt.Appendf(nil, `"%x"`, []byte(a)), nil }
func (m money) String() string                  { return fmt.Sprintf("%d.%02d", m.Cents/100, m.Cents%100) }
func (s stamp) MarshalText() ([]byte, error)    { return fmt.Append(nil, s.Serial), nil }
func (s stored) Value() (driver.Value, error)   { return int64(s), nil }
func (stored) MarshalJSON() ([]byte, error)     { return []byte(`"stored"`), nil }

var (
	link   = &url.URL{Scheme: "https", Host: "example.com", Path: "/a b"}
	moment = time.Date(2024, 6, 1, 23, 30, 0, 123456789, time.FixedZone("", -7*3600))
)

func TestAValueWithSeveralFormsIsStoredAsPgxStoresIt(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE DOMAIN words AS text")
	db := s.open("")
	asText := []any{link, &link, state(1), new(state(1)), switched(true), degrees(1.5), new(pointed(1)), quoted("a"),
		colour("red"), tags{"a", "b"}, digest{1, 2}, armoured("ab"), money{1250}, &money{1250}, 90 * time.Second,
		time.March, big.NewRat(3, 1), netip.MustParseAddr("::1")}
	asJSON := []any{link, state(1), switched(true), rank(1), new(rank(1)), grade(1), quoted("a"), colour("12"),
		tags{"a"}, joined{"a", "b"}, digest{1, 2}, armoured("ab"), money{1250}, stamp{12}, stored(1), time.Second,
		float32(19.99), big.NewInt(12), netip.MustParseAddr("::1"),
		[]time.Time{moment}, []*time.Time{&moment, nil}, []float32{19.99}, [][]float32{{19.99}}, []state{1},
		[]rank{1}, []grade{1}, []stored{1}, []quoted{"a"}, []*url.URL{link}, []money{{1250}}, []stamp{{12}},
		[]time.Duration{time.Second}, [][]byte{{1}}, [][]int{{1}, {2, 3}}, []uint64{math.MaxUint64},
		[]*big.Int{big.NewInt(12)}, []json.RawMessage{[]byte("1")}, []any{moment, float32(19.99), rank(1)}}
	for sqlType, values := range map[string][]any{
		"text": asText, "varchar(40)": asText, "char(40)": asText, "json": asJSON, "jsonb": asJSON,
		"words":         {link, state(1), money{1250}},
		"int2":          {state(1), rank(1), grade(1), time.March, stored(1)},
		"bool":          {switched(true)},
		"float8":        {float32(19.99), degrees(1.5)},
		"numeric":       {float32(19.99), money{1250}, big.NewInt(12)},
		"bytea":         {armoured("ab"), state(1)},
		"int8[]":        {[]state{0, 1}, []rank{1}, []stored{1}},
		"float4[]":      {[]float32{19.99}},
		"timestamptz[]": {[]time.Time{moment}},
		"jsonb[]":       {[]rank{1}, []money{{1250}}, []json.RawMessage{[]byte("[1]")}, []float32{19.99}},
		"text[]": {[]state{0, 1}, []*url.URL{link, nil}, tags{"a", "b"}, joined{"a", "b"}, [][]byte{[]byte("a")},
			[]time.Duration{time.Second}},
	} {
		t.Run(sqlType, func(t *testing.T) {
			exec(t, s.direct, fmt.Sprintf("CREATE TABLE %q (v %s)", "of "+sqlType, sqlType))
			insert := fmt.Sprintf("INSERT INTO %q VALUES ($1) RETURNING v::text", "of "+sqlType)
			for _, value := range values {
				var got string
				err := db.QueryRow(insert, value).Scan(&got)
				if want := one[string](t, s.direct, insert, value); got != want {
					t.Errorf("a %T was stored as %q (%v), and by pgx as %q", value, got, err, want)
				}
			}
		})
	}
}

func TestWhatPgxCannotStoreKeepsItsValueOrIsRefused(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE DOMAIN doc AS jsonb")
	db := s.open("")
	equal(t, one[string](t, db, "SELECT $1::text", *link), link.String())
	equal(t, one[string](t, db, "SELECT $1::numeric", *big.NewInt(12)), "12")
	equal(t, one[string](t, db, "SELECT $1::doc", []any{float32(19.99), rank(1)}), `[19.99, "first"]`)
	mentions(t, try(db, "SELECT $1::text", errors.New("lost")), "no exported field")
	mentions(t, try(db, "SELECT $1::jsonb", *big.NewInt(12)), "no exported field")
}

func TestAParametersTypeIsFoundInAnyQueryWithoutRunningIt(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE TABLE t (id serial, name text, n int)")
	db := s.open("")
	queries := []string{
		"INSERT INTO t (name, n) VALUES ($1, $2); -- done",
		"/* ) */ WITH a (x) AS (SELECT ');'), b AS (INSERT INTO t (name, n) VALUES ($1, $2)) (SELECT 1)",
		"WITH a AS (SELECT E'\\') SELECT', $$) SELECT$$) INSERT INTO t (name, n) SELECT $1, $2 FROM a",
	}
	for _, query := range queries {
		exec(t, db, query, state(1), state(1))
	}
	_, err := pgkeel.WriteBatch(t.Context(), db, &pgkeel.Key{Name: "a"},
		pgkeel.Statement{SQL: queries[0], Args: []any{state(1), state(1)}})
	check(t, err)
	many, args := "INSERT INTO t (name, n) VALUES ($1, 1)", []any{state(1)}
	for len(args) < 2000 { // more than a select list can have
		args = append(args, state(1))
		many += fmt.Sprintf(", ($%d, 1)", len(args))
	}
	exec(t, db, many, args...)
	equal(t, one[string](t, s.direct, "SELECT count(*) || ' ' || max(id) FROM t WHERE name = 'on' AND n = 1"), "2004 2004")
	equal(t, s.server.Metric(t, "pgkeel_sessions", `state="pinned"`), 0)

	tx := begin(t, db)
	for _, c := range [][2]string{{"int", "1"}, {"text", "on"}} {
		exec(t, tx, "DROP TABLE IF EXISTS unseen; CREATE TABLE unseen (v "+c[0]+")")
		equal(t, one[string](t, tx, "INSERT INTO unseen VALUES ($1) RETURNING v", state(1)), c[1])
	}
}

func TestWithoutItsTypeAValueIsRefusedUnlessOnlyItsSpellingIsInDoubt(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, `CREATE DOMAIN price AS float4 NOT NULL; CREATE TABLE t (v price);
		CREATE PROCEDURE p(text, float4) LANGUAGE sql AS 'INSERT INTO t VALUES ($2)'`)
	db := s.open("")
	tx := begin(t, db)
	err := try(tx, "CALL p($1, $2)", state(1), 1)
	failed(t, err, "invalid_request", pgkeel.NotExecuted)
	mentions(t, err, "$1, a drivers.state, depends on its type")
	exec(t, tx, "CALL p($1, $2)", "on", float32(19.99))
	exec(t, tx, "INSERT INTO t VALUES ($1)", float32(19.99))
	check(t, tx.Commit())
	equal(t, one[int](t, s.direct, "SELECT count(*) FROM t WHERE v = 19.99::float4"), 2)

	mentions(t, try(db, "INSERT INTO t VALUES ($1)", degrees(1)), "Pass a plain number or string")
	for _, value := range []any{state(1), float32(1)} {
		tx := begin(t, db)
		equal(t, failureOf(t, try(tx, "INSERT INTO missing VALUES ($1)", value)).SQLState(), "42P01")
		equal(t, failureOf(t, try(tx, "SELECT $1::int", value)).SQLState(), "25P02")
	}
}

func TestABufferedWriteUsesTheTypesThatItsConnectionKnows(t *testing.T) {
	s, _, back := newProxiedSite(t, "PGKEEL_SPOOL_DIR="+t.TempDir())
	exec(t, s.direct, "CREATE TABLE u (name text, price float4)")
	conn := connOf(t, s.open(""))
	write := func(key, query string, value any) error {
		return try(conn, query, value, &pgkeel.Key{Name: key, BufferIfUnavailable: true})
	}
	check(t, write("a", "INSERT INTO u (name) VALUES ($1)", state(1)))
	exec(t, conn, "SHOW work_mem") // after which the connection would ask again
	back.Lead("")
	back.Cut()
	check(t, write("b", "INSERT INTO u (name) VALUES ($1)", state(1)))
	check(t, write("c", "INSERT INTO u (price) VALUES ($1)", float32(19.99)))
	mentions(t, write("d", "UPDATE u SET name = $1", state(0)), "Pass a plain number or string")
	back.Lead(cluster.Address)
	s.await("SELECT count(*) = 3 FROM u WHERE name = 'on' OR price = 19.99::float4")
}
