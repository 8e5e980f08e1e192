// Values as text.
#ifndef PGKEEL_CLIENT_COMMAND_FORMAT_CELL_TEXT_H_
#define PGKEEL_CLIENT_COMMAND_FORMAT_CELL_TEXT_H_

#include <cstdint>
#include <string>
#include <string_view>

#include "pgkeel/v1/value.pb.h"

namespace pgkeel::command {

// What formatting needs to know of a column's type, or of its elements' if it is an array.
enum class CellType : std::uint8_t { kOther, kInt8, kFloat4, kNumeric, kJson, kBox };
CellType CellTypeOf(std::uint32_t type_oid);

// Text that PostgreSQL reads back as the same value: "true", "\x00ff", "{1,NULL}". NULL is "NULL".
std::string CellText(const v1::Value& value, CellType type);

// The value is of an integer, floating-point or numeric type.
bool IsNumber(const v1::Value& value, CellType type);

// The text is a number as JSON and spreadsheets both write one.
bool IsPlainNumber(std::string_view text);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_FORMAT_CELL_TEXT_H_
