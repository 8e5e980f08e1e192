package drivers

import (
	"flag"
	"math"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"pgkeel.dev/pgkeel"
)

// The same cases in every run, unless -rapid.seed asks for others.
func init() {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
}

var (
	texts = rapid.OneOf(
		rapid.Map(rapid.String(), func(s string) string { return strings.ReplaceAll(s, "\x00", "") }),
		rapid.StringMatching(`(NULL|null|[ {}",;()\\x=\[])*`))
	floats = rapid.OneOf(rapid.Float64(), rapid.Map(rapid.Uint64(), math.Float64frombits),
		rapid.SampledFrom([]float64{math.NaN(), math.Inf(1), math.Inf(-1), math.Copysign(0, -1)}))
	blobs = rapid.SliceOf(rapid.OneOf(rapid.Byte(), rapid.Just(byte('\\'))))
	// From 4700 BC to the year 290,000, often near today, at any offset that PostgreSQL takes.
	times = rapid.Custom(func(t *rapid.T) time.Time {
		seconds := rapid.OneOf(rapid.Int64Range(-210e9, 9e12), rapid.Int64Range(-4e9, 4e9)).Draw(t, "seconds")
		zone := time.FixedZone("", rapid.IntRange(-57599, 57599).Draw(t, "offset"))
		return time.Unix(seconds, rapid.Int64Range(0, 999_999_999).Draw(t, "nanoseconds")).In(zone)
	})
)

// A generator makes its name when first asked, which races with another test's use of it.
var _ = []string{texts.String(), floats.String(), blobs.String(), times.String()}

// agrees sends each value through both drivers, and compares what PostgreSQL made of it and what
// came back. The values take turns between Multiplex and a session.
func agrees[T any](s *site, options, sqlType string, values *rapid.Generator[T]) {
	s.t.Run(sqlType+" "+options, func(t *testing.T) {
		routes := []runner{s.open(options), connOf(t, s.open(options+"&pin=true"))}
		send := strings.TrimSuffix(sqlType, "[]") + "send"
		if strings.HasSuffix(sqlType, "[]") {
			send = "array_send"
		} else if strings.HasPrefix(sqlType, "time") || sqlType == "date" {
			send = sqlType + "_send"
		}
		query := "SELECT " + send + "($1::" + sqlType + "), $1"
		turn := 0
		rapid.Check(t, func(t *rapid.T) {
			value := values.Draw(t, "value")
			turn++
			got, want := table(t, routes[turn%2], query, value)[0], table(t, s.direct, query, value)[0]
			if number, ok := want[1].(float64); ok && math.IsNaN(number) { // its bits do not matter
				equal(t, math.IsNaN(got[1].(float64)), true)
			} else {
				equal(t, got, want)
			}
		})
	})
}

func TestRandomValuesConvertAsWithPgx(t *testing.T) {
	s := newSite(t, "POOL_MAX_SIZE=20")
	agrees(s, "", "int8", rapid.Int64())
	agrees(s, "", "float8", floats)
	agrees(s, "", "float4", rapid.Float32())
	agrees(s, "", "text", texts)
	agrees(s, "", "bytea", blobs)
	agrees(s, "", "varchar", rapid.Map(texts, func(text string) []byte { return []byte(text) }))
	agrees(s, "settings.bytea_output=escape", "bytea", blobs)
	agrees(s, "", "date", times)
	agrees(s, "", "timestamp", times)
	agrees(s, "", "timestamptz", times)
	agrees(s, "settings.TimeZone=America/St_Johns", "timestamptz", times) // once an offset with seconds
	agrees(s, "", "text[]", rapid.SliceOf(rapid.Ptr(texts, true)))
	agrees(s, "", "int4[]", rapid.SliceOf(rapid.SliceOfN(rapid.Int32(), 2, 2)))
}

func comesBack[T any](s *site, sqlType string, elements *rapid.Generator[T]) {
	s.t.Run(sqlType, func(t *testing.T) {
		db := s.open("")
		rapid.Check(t, func(t *rapid.T) {
			sent := rapid.SliceOf(elements).Draw(t, "slice")
			var got []T
			check(t, db.QueryRow("SELECT $1::"+sqlType, sent).Scan(pgkeel.Array(&got)))
			equal(t, got, sent)
		})
	})
}

func TestRandomSlicesComeBackThroughArray(t *testing.T) {
	s := newSite(t)
	comesBack(s, "text[]", rapid.Ptr(texts, true))
	comesBack(s, "int8[]", rapid.Int64())
	comesBack(s, "float8[]", rapid.Float64())
	comesBack(s, "bytea[]", blobs)
	comesBack(s, "timestamptz[]", rapid.Map(times, func(t time.Time) time.Time {
		return t.Truncate(time.Microsecond).Local()
	}))
}
