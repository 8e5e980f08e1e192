#include "server/values/array_text.h"

#include <fmt/core.h>

#include <cstdint>
#include <nlohmann/json.hpp>

namespace pgkeel {
namespace {

void AppendQuoted(const std::string& text, std::string& out) {
  out += '"';
  for (const char c : text) {
    if (c == '"' || c == '\\') out += '\\';
    out += c;
  }
  out += '"';
}

// NOLINTNEXTLINE(misc-no-recursion): at most kMaxArrayDimensions deep
void AppendLevel(const v1::ArrayValue& array, char delimiter, const Notation& notation,
                 std::string& out) {
  out += '{';
  for (const v1::Value& element : array.elements()) {
    if (out.back() != '{') out += delimiter;
    if (element.has_array_value()) {
      AppendLevel(element.array_value(), delimiter, notation, out);
    } else if (element.has_null_value()) {
      out += "NULL";
    } else if (element.has_text_value() || element.has_bytes_value() ||
               notation.decimal_point != ".") {
      AppendQuoted(EncodeScalar(element, notation), out);
    } else {
      out += EncodeScalar(element, notation);
    }
  }
  out += '}';
}

// NOLINTNEXTLINE(misc-no-recursion): at most kMaxArrayDimensions deep
void AppendJsonLevel(const v1::ArrayValue& array, std::string& out) {
  out += '[';
  for (const v1::Value& element : array.elements()) {
    if (out.back() != '[') out += ',';
    if (element.has_array_value()) {
      AppendJsonLevel(element.array_value(), out);
    } else if (element.has_null_value()) {
      out += "null";
    } else if (element.has_text_value() || element.has_bytes_value()) {
      out += nlohmann::json(EncodeScalar(element)).dump();
    } else {
      out += EncodeScalar(element);
    }
  }
  out += ']';
}

}  // namespace

std::string BoundsOf(const v1::ArrayValue& array) {
  std::string out;
  const v1::ArrayValue* level = &array;
  for (const std::int64_t lower : array.lower_bounds()) {
    out += fmt::format("[{}:{}]", lower, lower + level->elements_size() - 1);
    level = &level->elements(0).array_value();
  }
  if (!out.empty()) out += '=';
  return out;
}

std::string EncodeArray(const v1::ArrayValue& array, char delimiter, const Notation& notation) {
  std::string out = BoundsOf(array);
  AppendLevel(array, delimiter, notation, out);
  return out;
}

std::string EncodeJsonArray(const v1::ArrayValue& array) {
  std::string out;
  AppendJsonLevel(array, out);
  return out;
}

}  // namespace pgkeel
