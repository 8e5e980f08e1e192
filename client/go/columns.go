package pgkeel

import (
	"database/sql/driver"
	"math"
	"reflect"
	"strings"
	"time"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// The OIDs of the built-in types that the driver treats specially.
const (
	oidBool        = 16
	oidBytea       = 17
	oidInt8        = 20
	oidInt2        = 21
	oidInt4        = 23
	oidText        = 25
	oidOID         = 26
	oidXID         = 28
	oidCID         = 29
	oidJSON        = 114
	oidXML         = 142
	oidFloat4      = 700
	oidFloat8      = 701
	oidUnknown     = 705
	oidInt8Array   = 1016
	oidChar        = 1042
	oidVarchar     = 1043
	oidDate        = 1082
	oidTime        = 1083
	oidTimestamp   = 1114
	oidTimestamptz = 1184
	oidInterval    = 1186
	oidTimetz      = 1266
	oidVarbit      = 1562
	oidNumeric     = 1700
	oidJSONB       = 3802
)

// PostgreSQL adds this to the modifier of varchar, char and numeric.
const modifierOffset = 4

// As pgx has them, so that tools which choose by these choose alike. All others are string.
var scanTypes = map[uint32]reflect.Type{
	oidBool:        reflect.TypeFor[bool](),
	oidBytea:       reflect.TypeFor[[]byte](),
	oidInt2:        reflect.TypeFor[int16](),
	oidInt4:        reflect.TypeFor[int32](),
	oidInt8:        reflect.TypeFor[int64](),
	oidFloat4:      reflect.TypeFor[float32](),
	oidFloat8:      reflect.TypeFor[float64](),
	oidNumeric:     reflect.TypeFor[float64](),
	oidDate:        reflect.TypeFor[time.Time](),
	oidTimestamp:   reflect.TypeFor[time.Time](),
	oidTimestamptz: reflect.TypeFor[time.Time](),
}

// columns describes a result to database/sql.
type columns []*pb.Column

var (
	_ driver.RowsColumnTypeDatabaseTypeName = (*rows)(nil)
	_ driver.RowsColumnTypeLength           = (*rows)(nil)
	_ driver.RowsColumnTypePrecisionScale   = (*rows)(nil)
	_ driver.RowsColumnTypeScanType         = (*rows)(nil)
)

func (c columns) Columns() []string {
	names := make([]string, len(c))
	for i, column := range c {
		names[i] = column.Name
	}
	return names
}

func (c columns) ColumnTypeDatabaseTypeName(i int) string { return strings.ToUpper(c[i].TypeName) }

func (c columns) ColumnTypeScanType(i int) reflect.Type {
	if special, ok := scanTypes[c[i].TypeOid]; ok {
		return special
	}
	return reflect.TypeFor[string]()
}

func (c columns) ColumnTypeLength(i int) (length int64, ok bool) {
	length = int64(c[i].TypeModifier)
	switch c[i].TypeOid {
	case oidVarchar, oidChar:
		length -= modifierOffset
	case oidText, oidBytea, oidVarbit:
	default:
		return 0, false
	}
	if length < 0 {
		return math.MaxInt64, true
	}
	return length, true
}

// ColumnTypePrecisionScale gives a time's digits after the second as its scale.
func (c columns) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	modifier := c[i].TypeModifier
	switch c[i].TypeOid {
	case oidNumeric:
		if modifier -= modifierOffset; modifier >= 0 {
			// The scale is the lowest 11 bits, with a sign.
			return int64(modifier >> 16), int64(modifier << 21 >> 21), true
		}
	case oidTime, oidTimetz, oidTimestamp, oidTimestamptz, oidInterval:
		// With no precision given, the lowest 16 bits are all set.
		return 0, int64(min(uint16(modifier), 6)), true
	}
	return 0, 0, false
}
