package pgkeel

import (
	"database/sql/driver"
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net"
	"reflect"
	"strconv"
	"time"
	"unicode/utf8"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// More than PostgreSQL's six dimensions need, with pointers and Valuers between them. It stops a
// value that contains itself.
const maxNesting = 32

// errDocument says that a value is, or holds, a map or a struct, and so is sent whole as JSON.
var errDocument = errors.New("a JSON document")

// newStatement leaves the parameters' types for PostgreSQL to infer, as pgx does.
func newStatement(query string, args []any) (*pb.Statement, *Failure) {
	statement := &pb.Statement{Sql: query, Params: make([]*pb.Value, len(args))}
	for i, arg := range args {
		value, err := encodeWhole(arg, 0)
		if err != nil {
			failure := refusal(fmt.Sprintf("Cannot send $%d, a %T: %v.", i+1, arg, err), "")
			failure.cause = err
			return nil, failure
		}
		statement.Params[i] = value
		if oid := typeOf(arg, value); oid != 0 {
			if statement.ParamTypes == nil {
				statement.ParamTypes = make([]uint32, len(args))
			}
			statement.ParamTypes[i] = oid
		}
	}
	return statement, nil
}

// typeOf returns 0 for the many parameters that need no entry in param_types.
func typeOf(arg any, encoded *pb.Value) uint32 {
	switch encoded.Kind.(type) {
	case *pb.Value_BytesValue:
		return oidUnknown // Go keeps JSON and text in bytes too, so the SQL decides what they are
	case *pb.Value_IntValue:
		if holdsDuration(reflect.ValueOf(arg), 0) {
			return oidInt8
		}
	case *pb.Value_ArrayValue:
		if holdsDuration(reflect.ValueOf(arg), 0) {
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

func encodeWhole(arg any, depth int) (*pb.Value, error) {
	value, err := encode(arg, depth)
	if err == errDocument {
		return encodeText(json.Marshal(arg))
	}
	return value, err
}

func encode(arg any, depth int) (*pb.Value, error) {
	if depth > maxNesting {
		return nil, errors.New("it is nested too deeply")
	}
	switch arg.(type) {
	case Key, *Key:
		return nil, errors.New("a statement takes one key, as a pointer that is not nil")
	}
	value := reflect.ValueOf(arg)
	if arg == nil || value.Kind() == reflect.Pointer && value.IsNil() && !valuesItsPointer(value.Type()) {
		return null(), nil
	}
	switch arg := arg.(type) {
	case driver.Valuer:
		inner, err := arg.Value()
		if err != nil {
			return nil, err
		}
		return encodeWhole(inner, depth+1)
	case time.Time:
		return encodeText(formatTime(arg), nil)
	case *time.Time:
		return encodeText(formatTime(*arg), nil)
	case net.IPNet:
		return encodeText(arg.String(), nil)
	}
	if scalar, err := encodeScalar(reflect.Indirect(value)); scalar != nil || err != nil {
		return scalar, err
	}
	return encodeComposite(value, depth)
}

// valuesItsPointer reports whether Value has a pointer as its receiver, and so decides about nil too.
func valuesItsPointer(pointer reflect.Type) bool {
	valuer := reflect.TypeFor[driver.Valuer]()
	return pointer.Implements(valuer) && !pointer.Elem().Implements(valuer)
}

// encodeScalar returns nothing for a value of any other kind.
func encodeScalar(value reflect.Value) (*pb.Value, error) {
	switch {
	case value.Kind() == reflect.String:
		return encodeText(value.String(), nil)
	case value.Kind() == reflect.Bool:
		return &pb.Value{Kind: &pb.Value_BoolValue{BoolValue: value.Bool()}}, nil
	case value.CanInt():
		return &pb.Value{Kind: &pb.Value_IntValue{IntValue: value.Int()}}, nil
	case value.CanUint() && value.Uint() <= math.MaxInt64:
		return &pb.Value{Kind: &pb.Value_IntValue{IntValue: int64(value.Uint())}}, nil
	case value.CanUint():
		return encodeText(strconv.FormatUint(value.Uint(), 10), nil)
	case value.CanFloat():
		return &pb.Value{Kind: &pb.Value_DoubleValue{DoubleValue: value.Float()}}, nil
	}
	return nil, nil
}

func encodeComposite(value reflect.Value, depth int) (*pb.Value, error) {
	kind := value.Kind()
	if (kind == reflect.Slice || kind == reflect.Map) && value.IsNil() {
		return null(), nil
	}
	switch arg := value.Interface().(type) {
	case net.HardwareAddr:
		return encodeText(arg.String(), nil)
	case encoding.TextMarshaler:
		return encodeText(arg.MarshalText())
	case json.Marshaler:
		return encodeText(arg.MarshalJSON())
	}
	switch kind {
	case reflect.Pointer:
		return encode(value.Elem().Interface(), depth+1)
	case reflect.Map, reflect.Struct:
		return nil, errDocument
	case reflect.Slice, reflect.Array:
		return encodeList(value, depth)
	}
	return nil, errors.New("PostgreSQL has nothing like it")
}

func encodeList(list reflect.Value, depth int) (*pb.Value, error) {
	switch list.Type().Elem() {
	case reflect.TypeFor[json.RawMessage]():
		return nil, errDocument
	case reflect.TypeFor[byte]():
		content := make([]byte, list.Len())
		reflect.Copy(reflect.ValueOf(content), list)
		return &pb.Value{Kind: &pb.Value_BytesValue{BytesValue: content}}, nil
	}
	array := &pb.ArrayValue{Elements: make([]*pb.Value, list.Len())}
	for i := range array.Elements {
		var err error
		if array.Elements[i], err = encode(list.Index(i).Interface(), depth+1); err != nil {
			return nil, err
		}
	}
	return &pb.Value{Kind: &pb.Value_ArrayValue{ArrayValue: array}}, nil
}

// encodeText takes what a marshalling function returns.
func encodeText[Text string | []byte](text Text, err error) (*pb.Value, error) {
	if err != nil {
		return nil, err
	}
	content := string(text)
	if !utf8.ValidString(content) {
		return nil, errors.New("its text is not UTF-8; send binary data as []byte")
	}
	return &pb.Value{Kind: &pb.Value_TextValue{TextValue: content}}, nil
}

func null() *pb.Value { return &pb.Value{Kind: &pb.Value_NullValue{}} }
