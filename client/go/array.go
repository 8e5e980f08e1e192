package pgkeel

import (
	"database/sql"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"time"
)

// Only box separates its elements with semicolons, and only its elements have a bare comma.
var boxArray = regexp.MustCompile(`^\{(NULL;|\([^,)]*,)`)

// Array returns a Scanner that reads an array of one dimension into a slice. The elements may be of
// any type that [sql.Rows.Scan] takes; use pointers or [sql.Null] where they can be NULL. A NULL
// array makes the slice nil.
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
	switch any(element).(type) {
	case *[]byte:
		value, err = decodeBytea([]byte(*cell))
	case *time.Time, **time.Time, *sql.NullTime, *sql.Null[time.Time]:
		value, err = parseTime([]byte(*cell))
	}
	if err != nil {
		return err
	}
	var converted sql.Null[Element]
	err = converted.Scan(value)
	*element = converted.V
	return err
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
