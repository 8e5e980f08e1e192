#include "server/values/packed.h"

#include <array>
#include <charconv>
#include <cmath>
#include <vector>

#include "absl/strings/match.h"
#include "absl/strings/str_replace.h"
#include "server/values/array_text.h"
#include "server/values/scalar_text.h"

namespace pgkeel {
namespace {

using Scalar = Decoding::Scalar;

constexpr TypeOid kBoxArrayOid = 1020;
constexpr TypeOid kFloat4ArrayOid = 1021;
constexpr TypeOid kOidArrayOid = 1028;

// No connection is at hand, so the types that are not plain text are listed here.
Decoding DecodingByOid(TypeOid type) {
  switch (type) {
    case kBoolArrayOid:
      return {.scalar = Scalar::kBool, .array = true};
    case kByteaArrayOid:
      return {.scalar = Scalar::kBytes, .array = true};
    case kInt2ArrayOid:
    case kInt4ArrayOid:
    case kInt8ArrayOid:
    case kOidArrayOid:
      return {.scalar = Scalar::kInt, .array = true};
    case kFloat4ArrayOid:
    case kFloat8ArrayOid:
      return {.scalar = Scalar::kDouble, .array = true};
    case kBoxArrayOid:
      return {.array = true, .delimiter = ';'};
    default:
      return TypeCatalog().DecodingOf(type);
  }
}

// For the others, the values show it.
void Learn(const v1::Value& value, Decoding& decoding) {  // NOLINT(misc-no-recursion): six levels
  decoding.array |= value.has_array_value();
  for (const v1::Value& element : value.array_value().elements()) Learn(element, decoding);
  if (value.has_bool_value()) decoding.scalar = Scalar::kBool;
  if (value.has_int_value()) decoding.scalar = Scalar::kInt;
  if (value.has_double_value()) decoding.scalar = Scalar::kDouble;
  if (value.has_bytes_value() && decoding.array) decoding.scalar = Scalar::kBytes;
}

// The shortest digits, with an exponent outside the range in which the type's digits are exact.
std::string FloatOutput(double number, bool single) {
  const double size = std::abs(number);
  const bool plain = size == 0 || (size >= 1e-4 && size < (single ? 1e6 : 1e15));
  std::array<char, 48> digits{};
  return {digits.data(),
          std::to_chars(digits.begin(), digits.end(), number,
                        plain ? std::chars_format::fixed : std::chars_format::scientific)
              .ptr};
}

std::string ScalarOutput(const v1::Value& value, const Decoding& decoding, TypeOid type) {
  if (value.has_bool_value()) return value.bool_value() ? "t" : "f";
  if (value.has_bytes_value() && decoding.scalar != Scalar::kBytes)
    return value.bytes_value();  // not UTF-8
  if (value.has_double_value() && std::isfinite(value.double_value()))
    return FloatOutput(value.double_value(), type == kFloat4Oid || type == kFloat4ArrayOid);
  return EncodeScalar(value);
}

// NOLINTNEXTLINE(misc-no-recursion): six levels
void AppendElements(const v1::ArrayValue& array, const Decoding& decoding, TypeOid type,
                    std::string& out) {
  out += '{';
  for (const v1::Value& element : array.elements()) {
    if (&element != &array.elements(0)) out += decoding.delimiter;
    if (element.has_array_value()) {
      AppendElements(element.array_value(), decoding, type, out);
      continue;
    }
    const std::string text =
        element.has_null_value() ? "NULL" : ScalarOutput(element, decoding, type);
    const bool quoted =
        !element.has_null_value() && (text.empty() || absl::EqualsIgnoreCase(text, "NULL") ||
                                      text.find_first_of(std::string("\"\\{} \t\n\r\v\f") +
                                                         decoding.delimiter) != std::string::npos);
    out +=
        quoted ? "\"" + absl::StrReplaceAll(text, {{"\\", "\\\\"}, {"\"", "\\\""}}) + "\"" : text;
  }
  out += '}';
}

std::string ArrayOutput(const v1::ArrayValue& array, const Decoding& decoding, TypeOid type) {
  std::string out = BoundsOf(array);
  AppendElements(array, decoding, type, out);
  return out;
}

}  // namespace

void DescribePacking(const Decoding& decoding, v1::Column& column) {
  constexpr std::array kKinds = {v1::Column::KIND_TEXT, v1::Column::KIND_BOOL, v1::Column::KIND_INT,
                                 v1::Column::KIND_DOUBLE, v1::Column::KIND_BYTES};
  column.set_kind(kKinds.at(static_cast<std::size_t>(decoding.scalar)));
  column.set_array_delimiter(decoding.array ? std::string(1, decoding.delimiter) : "");
}

void PackResult(v1::Result& result) {
  std::vector<Decoding> decodings;
  for (int i = 0; i < result.columns_size(); ++i) {
    Decoding decoding = DecodingByOid(result.columns(i).type_oid());
    if (result.columns(i).type_oid() >= kFirstAssignedOid ||
        result.columns(i).type_name().starts_with('_')) {
      for (const v1::Row& row : result.rows()) Learn(row.values(i), decoding);
    }
    DescribePacking(decodings.emplace_back(decoding), *result.mutable_columns(i));
  }
  for (const v1::Row& row : result.rows()) {
    for (int i = 0; i < row.values_size(); ++i) {
      const v1::Value& value = row.values(i);
      const TypeOid type = result.columns(i).type_oid();
      const std::string text = value.has_array_value()
                                   ? ArrayOutput(value.array_value(), decodings[i], type)
                                   : ScalarOutput(value, decodings[i], type);
      AppendPackedCell(
          value.has_null_value() ? std::nullopt : std::optional<std::string_view>(text),
          *result.mutable_packed());
    }
  }
  result.set_packed_count(result.rows_size());
  result.clear_rows();
}

}  // namespace pgkeel
