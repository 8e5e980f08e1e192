package pgkeel

import (
	"fmt"
	"reflect"
	"strings"
	"time"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// newStatement leaves the parameters' types for PostgreSQL to infer, as pgx does. The key may be nil.
func (c *conn) newStatement(b budget, query string, args []any, key *Key) (*pb.Statement, *Failure) {
	if !isQueryOrWrite(query) {
		c.places.expire() // it may change a table, or which one a name means
	}
	if failure := checkPlaceholders(query, args); failure != nil {
		return nil, failure
	}
	statement := &pb.Statement{Sql: query, Params: make([]*pb.Value, len(args))}
	var doubts []doubtful
	for i, arg := range args {
		var e encoder
		if failure := setParameter(statement, i, arg, &e); failure != nil {
			return nil, failure
		}
		if e.doubt != noDoubt {
			doubts = append(doubts, doubtful{i, arg, e.doubt})
		}
	}
	if doubts == nil {
		return statement, nil
	}
	places, failure := c.findPlaces(b, statement, doubts, key != nil && key.BufferIfUnavailable)
	if failure != nil {
		return nil, failure
	}
	for _, d := range doubts {
		if failure := setParameter(statement, d.index, d.arg, &encoder{place: places[d.index]}); failure != nil {
			return nil, failure
		}
	}
	return statement, nil
}

// checkPlaceholders refuses the habits of other drivers, whose errors would not name their cause.
func checkPlaceholders(query string, args []any) *Failure {
	switch {
	case len(args) == 0:
	case strings.EqualFold(firstWord(query), "copy"):
		return refusal("COPY takes no parameters, so its rows cannot be sent with Exec as for pq.CopyIn.",
			"Give the statement and a reader of its data to pgkeel.CopyIn.")
	case !strings.Contains(query, "$") && strings.Contains(query, "?"):
		return refusal("PostgreSQL's placeholders are $1, $2 and so on, and not ?.",
			`With sqlx, call sqlx.BindDriver("pgkeel", sqlx.DOLLAR) first.`)
	}
	return nil
}

func setParameter(statement *pb.Statement, i int, arg any, e *encoder) *Failure {
	value, err := e.encodeWhole(arg, nesting{})
	if err != nil {
		failure := refusal(fmt.Sprintf("Cannot send $%d, a %T: %v.", i+1, arg, err), "")
		failure.cause = err
		return failure
	}
	statement.Params[i] = value
	if oid := typeOf(arg, value, e.place); oid != 0 || statement.ParamTypes != nil {
		if statement.ParamTypes == nil {
			statement.ParamTypes = make([]uint32, len(statement.Params))
		}
		statement.ParamTypes[i] = oid
	}
	return nil
}

// typeOf returns 0 for the many parameters that need no entry in param_types.
func typeOf(arg any, encoded *pb.Value, p place) uint32 {
	mayBeInterval := p.kind != textPlace && p.kind != jsonPlace
	switch encoded.Kind.(type) {
	case *pb.Value_BytesValue:
		return oidUnknown // Go keeps JSON and text in bytes too, so the SQL decides what they are
	case *pb.Value_IntValue:
		if mayBeInterval && holdsDuration(reflect.ValueOf(arg), 0) {
			return oidInt8
		}
	case *pb.Value_ArrayValue:
		if mayBeInterval && holdsDuration(reflect.ValueOf(arg), 0) {
			return oidInt8Array
		}
	}
	return 0
}

// holdsDuration finds the nanoseconds that, taken for an interval, would silently become seconds.
func holdsDuration(value reflect.Value, depth int) bool {
	if !value.IsValid() || depth > 2*maxNesting { // an interface is a level here
		return false
	}
	switch value.Kind() {
	case reflect.Pointer, reflect.Interface:
		return holdsDuration(value.Elem(), depth+1)
	case reflect.Struct:
		return isSQLNull(value.Type()) && holdsDuration(value.Field(0), depth+1)
	case reflect.Slice, reflect.Array:
		if value.Type().Elem().Kind() == reflect.Uint8 {
			return false
		}
		for i := range value.Len() {
			if holdsDuration(value.Index(i), depth+1) {
				return true
			}
		}
	}
	return value.Type() == reflect.TypeFor[time.Duration]()
}
