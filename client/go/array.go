package pgkeel

import (
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"time"
)

const (
	boxCorner  = `\((-?[0-9][-+.0-9e]*|-?Infinity|NaN),(-?[0-9][-+.0-9e]*|-?Infinity|NaN)\)`
	boxElement = `(NULL|` + boxCorner + `,` + boxCorner + `)`
)

// Only box separates its elements with semicolons. The whole array must match, since a text may
// begin as a box does.
var boxArray = regexp.MustCompile(`^\{` + boxElement + `(;` + boxElement + `)*\}$`)

// Array returns a Scanner that reads an array of one dimension into a slice. The elements may be of
// any type that [sql.Rows.Scan] takes; use pointers or [sql.Null] where they can be NULL. A NULL
// array makes the slice nil. A byte slice gets the content of a bytea, or of anything else that
// starts with \x, and the text of all other elements.
//
//	var tags []string
//	err := row.Scan(pgkeel.Array(&tags))
//
// As a parameter, a slice needs no wrapping.
func Array[Element any](slice *[]Element) sql.Scanner { return arrayScanner[Element]{slice} }

type arrayScanner[Element any] struct{ slice *[]Element }

func (a arrayScanner[Element]) Scan(source any) error {
	if source == nil {
		*a.slice = nil
		return nil
	}
	text, ok := source.(string)
	if !ok {
		return fmt.Errorf("pgkeel: cannot read a %T as an array", source)
	}
	cells, err := splitArray(text)
	if err != nil {
		return fmt.Errorf("pgkeel: cannot read the array: %w", err)
	}
	elements := make([]Element, len(cells))
	for i, cell := range cells {
		if err := scanElement(&elements[i], cell); err != nil {
			return fmt.Errorf("pgkeel: cannot read element %d of the array: %w", i+1, err)
		}
	}
	*a.slice = elements
	return nil
}

// scanElement borrows database/sql's conversions, by way of sql.Null.
func scanElement[Element any](element *Element, cell *string) (err error) {
	if cell == nil {
		if scanner, ok := any(element).(sql.Scanner); ok {
			return scanner.Scan(nil)
		}
		if kind := reflect.TypeFor[Element]().Kind(); kind != reflect.Pointer &&
			kind != reflect.Slice && kind != reflect.Interface {
			return fmt.Errorf("it is NULL, which a %T cannot hold", *element)
		}
		return nil
	}
	var value any = *cell
	switch held := heldType(reflect.TypeFor[Element]()); {
	case held == reflect.TypeFor[time.Time](), held == reflect.TypeFor[sql.NullTime]():
		value, err = parseTime([]byte(*cell))
	case held == reflect.TypeFor[json.RawMessage]():
		value = []byte(*cell)
	case held.Kind() == reflect.Slice && held.Elem().Kind() == reflect.Uint8 && strings.HasPrefix(*cell, `\x`):
		value, err = decodeBytea([]byte(*cell))
	}
	if err != nil {
		return err
	}
	var converted sql.Null[Element]
	err = converted.Scan(value)
	*element = converted.V
	return err
}

// heldType looks through pointers and sql.Null.
func heldType(outer reflect.Type) reflect.Type {
	switch {
	case outer.Kind() == reflect.Pointer:
		return heldType(outer.Elem())
	case isSQLNull(outer):
		return heldType(outer.Field(0).Type)
	}
	return outer
}

func isSQLNull(of reflect.Type) bool {
	return of.PkgPath() == "database/sql" && strings.HasPrefix(of.Name(), "Null[")
}

// withHexElements rewrites an array of bytes that came with bytea_output=escape. A Scanner is not told the
// column's type, so Array knows a bytea only by the \x of the hexadecimal form.
func withHexElements(text string) (string, error) {
	bounds, elements, _ := strings.Cut(text, "{")
	if strings.Contains(elements, `"\\x`) || strings.HasPrefix(elements, "{") {
		return text, nil // already so, or more dimensions than Array reads
	}
	cells, err := splitArray(text)
	if err != nil {
		return "", err
	}
	rewritten := make([]string, len(cells))
	for i, cell := range cells {
		if cell == nil {
			rewritten[i] = "NULL"
			continue
		}
		content, err := decodeBytea([]byte(*cell))
		if err != nil {
			return "", err
		}
		rewritten[i] = fmt.Sprintf(`"\\x%x"`, content)
	}
	return bounds + "{" + strings.Join(rewritten, ",") + "}", nil
}

// splitArray returns the elements of an array as PostgreSQL writes one, with nil for NULL.
func splitArray(text string) ([]*string, error) {
	if strings.HasPrefix(text, "[") {
		_, text, _ = strings.Cut(text, "=") // a slice has no use for the bounds
	}
	if !strings.HasPrefix(text, "{") || !strings.HasSuffix(text, "}") {
		return nil, errors.New("the value is no array")
	}
	if strings.HasPrefix(text, "{{") {
		return nil, errors.New("it has more than one dimension; scan it into a string")
	}
	if text == "{}" {
		return nil, nil
	}
	delimiter := byte(',')
	if boxArray.MatchString(text) {
		delimiter = ';'
	}
	var cells []*string
	var cell []byte
	quoted, inQuotes := false, false
	for at := 1; at < len(text); at++ {
		switch char := text[at]; {
		case char == '"':
			quoted, inQuotes = true, !inQuotes
		case char == '\\' && at+1 < len(text):
			at++
			cell = append(cell, text[at])
		case inQuotes || (char != delimiter && at < len(text)-1):
			cell = append(cell, char)
		case !quoted && string(cell) == "NULL":
			cells, cell = append(cells, nil), cell[:0]
		default:
			cells, cell, quoted = append(cells, new(string(cell))), cell[:0], false
		}
	}
	if inQuotes {
		return nil, errors.New("a quotation is not closed")
	}
	return cells, nil
}
