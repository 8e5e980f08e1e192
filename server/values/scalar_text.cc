#include "server/values/scalar_text.h"

#include <array>
#include <charconv>
#include <cmath>
#include <cstdint>

#include "absl/strings/escaping.h"
#include "text/number.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

std::string DecodeHex(std::string_view digits) {
  const auto nibble = [](char digit) { return digit <= '9' ? digit - '0' : digit - 'a' + 10; };
  std::string bytes(digits.size() / 2, '\0');
  for (std::size_t i = 0; i < bytes.size(); ++i) {
    bytes[i] = static_cast<char>(nibble(digits[2 * i]) * 16 + nibble(digits[2 * i + 1]));
  }
  return bytes;
}

// Either form of bytea_output: a call or a function may choose the older one.
std::string DecodeBytea(std::string_view text) {
  if (text.starts_with("\\x")) return DecodeHex(text.substr(2));
  std::string bytes;
  for (std::size_t i = 0; i < text.size(); ++i) {
    if (text[i] == '\\' && i + 3 < text.size() && text[i + 1] != '\\') {
      bytes += static_cast<char>((text[i + 1] - '0') << 6 | (text[i + 2] - '0') << 3 |
                                 (text[i + 3] - '0'));
      i += 3;
    } else {
      bytes += text[i];
      if (text[i] == '\\') ++i;
    }
  }
  return bytes;
}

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

void DecodeScalar(std::string_view text, Decoding::Scalar scalar, v1::Value& out) {
  const auto integer =
      scalar == Decoding::Scalar::kInt ? ParseNumber<std::int64_t>(text) : std::nullopt;
  const auto real = scalar == Decoding::Scalar::kDouble ? ParseNumber<double>(text) : std::nullopt;
  if (integer.has_value()) {
    out.set_int_value(*integer);
  } else if (real.has_value()) {
    out.set_double_value(*real);
  } else if (scalar == Decoding::Scalar::kBool) {
    out.set_bool_value(text == "t");
  } else if (scalar == Decoding::Scalar::kBytes) {
    out.set_bytes_value(DecodeBytea(text));
  } else if (IsUtf8(text)) {
    out.set_text_value(text.data(), text.size());
  } else {
    out.set_bytes_value(text.data(), text.size());
  }
}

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
