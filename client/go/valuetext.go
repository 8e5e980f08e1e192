package pgkeel

import (
	"encoding/hex"
	"fmt"
	"math"
	"strconv"
	"strings"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

var elementEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// appendText writes an unpacked value as text that PostgreSQL would read as the same value.
func appendText(text []byte, column *pb.Column, value *pb.Value) []byte {
	switch kind := value.GetKind().(type) {
	case *pb.Value_BoolValue:
		return append(text, strconv.FormatBool(kind.BoolValue)[0])
	case *pb.Value_IntValue:
		return strconv.AppendInt(text, kind.IntValue, 10)
	case *pb.Value_DoubleValue:
		if math.IsInf(kind.DoubleValue, -1) {
			return append(text, "-Infinity"...)
		} else if math.IsInf(kind.DoubleValue, 1) {
			return append(text, "Infinity"...)
		}
		return strconv.AppendFloat(text, kind.DoubleValue, 'g', -1, 64)
	case *pb.Value_BytesValue:
		return hex.AppendEncode(append(text, `\x`...), kind.BytesValue)
	case *pb.Value_ArrayValue:
		return appendArray(appendBounds(text, kind.ArrayValue), column, kind.ArrayValue)
	}
	return append(text, value.GetTextValue()...)
}

func appendBounds(text []byte, array *pb.ArrayValue) []byte {
	if len(array.LowerBounds) == 0 {
		return text
	}
	for _, lower := range array.LowerBounds {
		elements := array.GetElements()
		text = fmt.Appendf(text, "[%d:%d]", lower, int(lower)+len(elements)-1)
		if len(elements) > 0 {
			array = elements[0].GetArrayValue()
		}
	}
	return append(text, '=')
}

func appendArray(text []byte, column *pb.Column, array *pb.ArrayValue) []byte {
	text = append(text, '{')
	for i, element := range array.Elements {
		if i > 0 {
			text = append(text, column.ArrayDelimiter...)
		}
		switch element.GetKind().(type) {
		case *pb.Value_NullValue:
			text = append(text, "NULL"...)
		case *pb.Value_TextValue, *pb.Value_BytesValue:
			text = fmt.Appendf(text, `"%s"`, elementEscaper.Replace(string(appendText(nil, column, element))))
		default:
			text = appendText(text, column, element)
		}
	}
	return append(text, '}')
}
