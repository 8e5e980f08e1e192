#include "client/command/format/cell_text.h"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>

#include "absl/strings/escaping.h"
#include "absl/strings/match.h"

namespace pgkeel::command {
namespace {

std::string FloatText(double number, CellType type) {
  if (std::isnan(number)) return "NaN";
  if (std::isinf(number)) return number > 0 ? "Infinity" : "-Infinity";
  if (type == CellType::kFloat4) return fmt::format("{}", static_cast<float>(number));
  return fmt::format("{}", number);
}

void AppendElement(const std::string& text, char delimiter, std::string& out) {
  if (!text.empty() && !absl::EqualsIgnoreCase(text, "null") &&
      text.find_first_of(std::string("{}\"\\ \t\n\r\v\f") + delimiter) == std::string::npos) {
    out += text;
    return;
  }
  out += '"';
  for (const char c : text) {
    if (c == '"' || c == '\\') out += '\\';
    out += c;
  }
  out += '"';
}

void AppendArray(const v1::ArrayValue& array, CellType type, std::string& out) {
  const char delimiter = type == CellType::kBox ? ';' : ',';
  out += '{';
  for (int i = 0; i < array.elements_size(); ++i) {
    if (i > 0) out += delimiter;
    const v1::Value& element = array.elements(i);
    if (element.has_array_value()) {
      AppendArray(element.array_value(), type, out);
    } else if (element.has_null_value()) {
      out += "NULL";
    } else {
      AppendElement(CellText(element, type), delimiter, out);
    }
  }
  out += '}';
}

std::string ArrayText(const v1::ArrayValue& array, CellType type) {
  std::string out;
  const v1::ArrayValue* dimension = &array;
  for (const std::int64_t lower : array.lower_bounds()) {
    if (dimension->elements().empty()) break;
    out += fmt::format("[{}:{}]", lower, lower + dimension->elements_size() - 1);
    dimension = &dimension->elements(0).array_value();
  }
  if (!out.empty()) out += '=';
  AppendArray(array, type, out);
  return out;
}

bool Consume(std::string_view& text, std::string_view any_of) {
  if (text.empty() || any_of.find(text.front()) == std::string_view::npos) return false;
  text.remove_prefix(1);
  return true;
}

bool ConsumeDigits(std::string_view& text) {
  const std::size_t count = std::min(text.find_first_not_of("0123456789"), text.size());
  text.remove_prefix(count);
  return count > 0;
}

}  // namespace

CellType CellTypeOf(std::uint32_t type_oid) {
  // Built-in OIDs never change, whereas a user's type may borrow any name.
  switch (type_oid) {
    case 20:    // int8
    case 1016:  // int8[]
      return CellType::kInt8;
    case 700:   // float4
    case 1021:  // float4[]
      return CellType::kFloat4;
    case 1700:  // numeric
    case 1231:  // numeric[]
      return CellType::kNumeric;
    case 114:   // json
    case 199:   // json[]
    case 3802:  // jsonb
    case 3807:  // jsonb[]
      return CellType::kJson;
    case 1020:  // box[]
      return CellType::kBox;
    default:
      return CellType::kOther;
  }
}

std::string CellText(const v1::Value& value, CellType type) {
  switch (value.kind_case()) {
    case v1::Value::kBoolValue:
      return value.bool_value() ? "true" : "false";
    case v1::Value::kIntValue:
      return std::to_string(value.int_value());
    case v1::Value::kDoubleValue:
      return FloatText(value.double_value(), type);
    case v1::Value::kTextValue:
      return value.text_value();
    case v1::Value::kBytesValue:
      return "\\x" + absl::BytesToHexString(value.bytes_value());
    case v1::Value::kArrayValue:
      return ArrayText(value.array_value(), type);
    case v1::Value::kNullValue:
    case v1::Value::KIND_NOT_SET:
      break;
  }
  return "NULL";
}

bool IsNumber(const v1::Value& value, CellType type) {
  return value.has_int_value() || value.has_double_value() ||
         (value.has_text_value() && type == CellType::kNumeric);
}

bool IsPlainNumber(std::string_view text) {
  Consume(text, "-");
  if (!Consume(text, "0") && !ConsumeDigits(text)) return false;
  if (Consume(text, ".") && !ConsumeDigits(text)) return false;
  if (Consume(text, "eE")) {
    Consume(text, "+-");
    if (!ConsumeDigits(text)) return false;
  }
  return text.empty();
}

}  // namespace pgkeel::command
