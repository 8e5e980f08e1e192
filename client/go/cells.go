package pgkeel

import (
	"bytes"
	"database/sql/driver"
	"encoding/hex"
	"errors"
	"strconv"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// decodeCell turns PostgreSQL's text into the Go value that pgx's database/sql driver gives.
func decodeCell(column *pb.Column, text []byte) (driver.Value, error) {
	switch column.TypeOid {
	case oidInt2, oidInt4, oidInt8, oidOID, oidXID, oidCID:
		return strconv.ParseInt(string(text), 10, 64)
	case oidFloat4:
		return strconv.ParseFloat(string(text), 32)
	case oidFloat8:
		return strconv.ParseFloat(string(text), 64)
	case oidBool:
		return string(text) == "t", nil
	case oidBytea:
		return decodeBytea(text)
	case oidJSON, oidJSONB, oidXML:
		return bytes.Clone(text), nil // a Scanner that keeps it must not keep the whole chunk
	case oidDate, oidTimestamp, oidTimestamptz:
		if string(text) == "infinity" || string(text) == "-infinity" {
			return string(text), nil
		}
		return parseTime(text)
	}
	// The OID would not show an array of a domain over bytea.
	if column.Kind == pb.Column_KIND_BYTES && column.ArrayDelimiter != "" {
		return withHexElements(string(text))
	}
	return string(text), nil
}

// decodeValue is decodeCell for a row that was too large to be packed.
func decodeValue(column *pb.Column, value *pb.Value) (driver.Value, error) {
	switch kind := value.GetKind().(type) {
	case *pb.Value_NullValue:
		return nil, nil
	case *pb.Value_BytesValue:
		return append([]byte{}, kind.BytesValue...), nil
	}
	return decodeCell(column, appendText(nil, column, value))
}

// decodeBytea reads both forms of bytea_output.
func decodeBytea(text []byte) ([]byte, error) {
	if digits, ok := bytes.CutPrefix(text, []byte(`\x`)); ok {
		return hex.AppendDecode(make([]byte, 0, len(digits)/2), digits)
	}
	decoded := make([]byte, 0, len(text))
	for {
		plain, escape, found := bytes.Cut(text, []byte(`\`))
		if decoded = append(decoded, plain...); !found {
			return decoded, nil
		}
		if len(escape) > 0 && escape[0] == '\\' {
			decoded, text = append(decoded, '\\'), escape[1:]
			continue
		}
		octet, err := strconv.ParseUint(string(escape[:min(3, len(escape))]), 8, 8)
		if err != nil || len(escape) < 3 {
			return nil, errors.New("it has a malformed escape")
		}
		decoded, text = append(decoded, byte(octet)), escape[3:]
	}
}
