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
	"slices"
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

// A doubt says how much of a value depends on the type that the SQL wants for it.
type doubt uint8

const (
	noDoubt       doubt = iota
	spellingDoubt       // as for a float32, which JSON gives fewer digits than a float8 does
	meaningDoubt        // as for an integer with a String method, which as text is a name
)

// An encoder turns one Go value into a parameter, as pgx does for the place. Where that is unknown,
// it notes whether knowing it could change the result.
type encoder struct {
	place place
	doubt doubt
}

// nesting says where in a parameter a value is.
type nesting struct {
	depth  int
	inList bool
}

func (n nesting) deeper() nesting { return nesting{n.depth + 1, n.inList} }

func (e *encoder) note(d doubt) { e.doubt = max(e.doubt, d) }

func (e *encoder) noteIf(condition bool, d doubt) {
	if condition {
		e.note(d)
	}
}

func (e *encoder) encodeWhole(arg any, at nesting) (*pb.Value, error) {
	value, err := e.encode(arg, at)
	if err == errDocument {
		return encodeDocument(arg)
	}
	return value, err
}

func (e *encoder) encode(arg any, at nesting) (*pb.Value, error) {
	if at.depth > maxNesting {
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
	if valuer, ok := arg.(driver.Valuer); ok {
		e.noteIf(at.inList, spellingDoubt) // a list that becomes JSON does not call Value
		inner, err := valuer.Value()
		if err != nil {
			return nil, err
		}
		return e.encodeWhole(inner, at.deeper())
	}
	// The last pointer stays in arg, for the methods that it has.
	value = reflect.Indirect(value)
	switch kind := value.Kind(); {
	case kind == reflect.Pointer || kind == reflect.Interface:
		return e.encode(value.Interface(), at.deeper())
	case (kind == reflect.Slice || kind == reflect.Map) && value.IsNil():
		return null(), nil
	case e.place.array && !at.inList && isList(value) && !isBytes(value):
		return e.encodeList(value, at)
	case e.place.kind == jsonPlace && e.place.array == at.inList:
		return encodeJSON(arg, value)
	case value.Type() == reflect.TypeFor[time.Time]():
		e.noteIf(at.inList, spellingDoubt)
		return encodeText(formatTime(value.Interface().(time.Time)), nil)
	case value.Type() == reflect.TypeFor[json.RawMessage]() && e.place.kind == unknownPlace:
		if at.inList {
			e.note(spellingDoubt) // it may be for a jsonb[]
			return nil, errDocument
		}
		return encodeText(value.Bytes(), nil)
	}
	if scalar, err := encodeScalar(value); scalar != nil || err != nil {
		if stringer, named := nameOf(arg, value); named && (e.place.kind == textPlace || e.place.kind == byteaPlace) {
			return encodeText(stringer.String(), nil)
		}
		e.doubtScalar(arg, value, at)
		return scalar, err
	}
	return e.encodeComposite(arg, value, at)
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

// nameOf returns the String method of a number or boolean. A string is its own text.
func nameOf(arg any, scalar reflect.Value) (fmt.Stringer, bool) {
	stringer, ok := arg.(fmt.Stringer)
	return stringer, ok && scalar.Kind() != reflect.String
}

func (e *encoder) doubtScalar(arg any, scalar reflect.Value, at nesting) {
	_, named := nameOf(arg, scalar)
	_, hasJSON := arg.(json.Marshaler)
	_, hasText := arg.(encoding.TextMarshaler)
	e.noteIf(named || hasJSON || hasText && at.inList, meaningDoubt)
	e.noteIf(scalar.Kind() == reflect.Float32, spellingDoubt)
	e.noteIf(at.inList && scalar.CanUint() && scalar.Uint() > math.MaxInt64, spellingDoubt)
}

// encodeJSON takes a string or bytes without a MarshalJSON method to be JSON already.
func encodeJSON(arg any, value reflect.Value) (*pb.Value, error) {
	_, hasJSON := arg.(json.Marshaler)
	switch {
	case hasJSON && value.Type() != reflect.TypeFor[json.RawMessage]():
	case value.Kind() == reflect.Slice && isBytes(value):
		return encodeText(value.Bytes(), nil)
	case value.Kind() == reflect.Float32:
		arg = float32(value.Float())
	default:
		if scalar, err := encodeScalar(value); scalar != nil || err != nil {
			return scalar, err
		}
	}
	return encodeDocument(arg)
}

func (e *encoder) encodeComposite(arg any, value reflect.Value, at nesting) (*pb.Value, error) {
	e.noteIf(at.inList && isList(value), spellingDoubt) // JSON may be ragged, and has bytes in base64
	if isBytes(value) && e.place.kind == byteaPlace {
		return encodeBytes(value), nil
	}
	if text, err := e.encodeByMethod(arg, value); text != nil || err != nil {
		e.noteIf(at.inList, spellingDoubt) // in an array that becomes JSON, it would be a string
		return text, err
	}
	switch {
	case isBytes(value) && at.inList && e.place.kind == textPlace:
		return encodeText(encodeBytes(value).GetBytesValue(), nil) // an array of bytes is always bytea[]
	case isBytes(value):
		return encodeBytes(value), nil
	case isList(value):
		return e.encodeList(value, at)
	case value.Kind() == reflect.Struct || value.Kind() == reflect.Map:
		return nil, errDocument
	}
	return nil, errors.New("PostgreSQL has nothing like it")
}

// encodeByMethod returns nothing for a value that has no method to write it in this place.
func (e *encoder) encodeByMethod(arg any, value reflect.Value) (*pb.Value, error) {
	if value.Type().Name() == "" && value.Kind() != reflect.Struct {
		return nil, nil
	}
	methods := pointerTo(value)
	stringer, hasString := methods.(fmt.Stringer)
	texter, hasText := methods.(encoding.TextMarshaler)
	marshaler, hasJSON := arg.(json.Marshaler)
	switch methods.(type) {
	case *net.IP, *net.IPNet, *net.HardwareAddr:
		e.note(spellingDoubt)
		return encodeText(stringer.String(), nil)
	}
	if value.Kind() == reflect.Slice && isBytes(value) { // which are text as they are
		if e.place.kind == textPlace {
			return nil, nil
		}
		hasString = false
	}
	e.noteIf(isBytes(value) && (hasText || hasJSON), meaningDoubt)
	switch {
	case hasString && (e.place.kind == textPlace || e.place.kind != unknownPlace && !hasText):
		return encodeText(stringer.String(), nil)
	case hasText:
		text, err := texter.MarshalText()
		e.note(spellingDoubt)
		e.noteIf(hasString && stringer.String() != string(text), meaningDoubt)
		return encodeText(text, err)
	}
	e.noteIf(hasString, meaningDoubt)
	if !hasJSON {
		return nil, nil
	}
	e.noteIf(isList(value), spellingDoubt)
	return encodeText(marshaler.MarshalJSON())
}

// pointerTo has all of a value's methods. Without those of the pointer, a url.URL or a big.Int
// would be taken for a document.
func pointerTo(value reflect.Value) any {
	if value.CanAddr() {
		return value.Addr().Interface()
	}
	pointer := reflect.New(value.Type())
	pointer.Elem().Set(value)
	return pointer.Interface()
}

// encodeDocument refuses a struct, such as an error, of which JSON would keep nothing.
func encodeDocument(arg any) (*pb.Value, error) {
	text, err := json.Marshal(arg)
	_, hasJSON := arg.(json.Marshaler)
	if of := reflect.Indirect(reflect.ValueOf(arg)).Type(); string(text) == "{}" && !hasJSON &&
		of.Kind() == reflect.Struct && of.NumField() > 0 &&
		!slices.ContainsFunc(reflect.VisibleFields(of), reflect.StructField.IsExported) {
		return nil, errors.New("it has no exported field, so its JSON would be empty; pass it as a string")
	}
	return encodeText(text, err)
}

func isList(value reflect.Value) bool {
	return value.Kind() == reflect.Slice || value.Kind() == reflect.Array
}

func isBytes(value reflect.Value) bool {
	return isList(value) && value.Type().Elem() == reflect.TypeFor[byte]()
}

func (e *encoder) encodeList(list reflect.Value, at nesting) (*pb.Value, error) {
	array := &pb.ArrayValue{Elements: make([]*pb.Value, list.Len())}
	for i := range array.Elements {
		var err error
		if array.Elements[i], err = e.encode(list.Index(i).Interface(), nesting{at.depth + 1, true}); err != nil {
			return nil, err
		}
	}
	return &pb.Value{Kind: &pb.Value_ArrayValue{ArrayValue: array}}, nil
}

func encodeBytes(list reflect.Value) *pb.Value {
	content := make([]byte, list.Len())
	reflect.Copy(reflect.ValueOf(content), list)
	return &pb.Value{Kind: &pb.Value_BytesValue{BytesValue: content}}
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
