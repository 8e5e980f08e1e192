#include "server/values/scalar_text.h"

#include <array>
#include <charconv>
#include <cmath>

#include "absl/strings/escaping.h"

namespace pgkeel {
namespace {

// The shortest text that reads back the same.
std::string EncodeDouble(double number, const Notation& notation) {
  if (std::isnan(number)) return "NaN";
  if (std::isinf(number)) return number > 0 ? "Infinity" : "-Infinity";
  if (notation.decimal_point.empty()) number = std::round(number);
  const bool whole = std::abs(number) < 1e15 && number == std::trunc(number);
  // Past these, no type that lacks exponents could hold the number or tell it from zero.
  const bool moderate = std::abs(number) > 1e-20 && std::abs(number) < 1e20;
  std::array<char, 48> digits{};
  char* end =
      whole || (moderate && !notation.exponent)
          ? std::to_chars(digits.begin(), digits.end(), number, std::chars_format::fixed).ptr
          : std::to_chars(digits.begin(), digits.end(), number).ptr;
  std::string text(digits.data(), end);
  if (const std::size_t point = text.find('.'); point != std::string::npos) {
    text.replace(point, 1, notation.decimal_point);
  }
  return text;
}

}  // namespace

Notation Notation::For(TypeOid type, std::string_view decimal_point) {
  switch (type) {
    case kMoneyOid:
      return {.exponent = false, .decimal_point = decimal_point};
    case kInt2Oid:
    case kInt4Oid:
    case kInt8Oid:
    case kOidOid:
    case kIntervalOid:
      return {.exponent = false};
    default:
      return {};
  }
}

std::string EncodeScalar(const v1::Value& value, const Notation& notation) {
  switch (value.kind_case()) {
    case v1::Value::kBoolValue:
      return value.bool_value() ? "true" : "false";
    case v1::Value::kIntValue:
      return std::to_string(value.int_value());
    case v1::Value::kDoubleValue:
      return EncodeDouble(value.double_value(), notation);
    case v1::Value::kBytesValue:
      return "\\x" + absl::BytesToHexString(value.bytes_value());
    default:
      return value.text_value();
  }
}

}  // namespace pgkeel
