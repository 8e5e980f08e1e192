#include "server/values/array_text.h"

#include <fmt/core.h>

#include <algorithm>
#include <charconv>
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

class ArrayParser {
 public:
  ArrayParser(std::string_view text, const Decoding& decoding, std::size_t& elements_left)
      : rest_(text), decoding_(decoding), elements_left_(elements_left) {}

  bool Parse(v1::ArrayValue& out) {
    return ParseBounds(out) && ParseLevel(1, out) && rest_.empty();
  }
  bool exhausted() const { return exhausted_; }

 private:
  bool Take(char c) {
    if (!rest_.starts_with(c)) return false;
    rest_.remove_prefix(1);
    return true;
  }

  bool TakeInteger(std::int32_t& number) {
    const auto parsed = std::from_chars(rest_.data(), rest_.data() + rest_.size(), number);
    rest_.remove_prefix(parsed.ptr - rest_.data());
    return parsed.ec == std::errc();
  }

  bool ParseBounds(v1::ArrayValue& out) {
    while (Take('[')) {
      std::int32_t lower = 0;
      std::int32_t upper = 0;
      if (!TakeInteger(lower) || !Take(':') || !TakeInteger(upper) || !Take(']')) return false;
      out.add_lower_bounds(lower);
    }
    return out.lower_bounds().empty() || Take('=');
  }

  // NOLINTNEXTLINE(misc-no-recursion): at most kMaxArrayDimensions deep
  bool ParseLevel(int depth, v1::ArrayValue& out) {
    if (depth > kMaxArrayDimensions || !Take('{')) return false;
    if (Take('}')) return true;
    while (true) {
      exhausted_ = elements_left_ == 0;
      if (exhausted_) return false;
      --elements_left_;
      v1::Value& element = *out.add_elements();
      const bool parsed = rest_.starts_with('{')
                              ? ParseLevel(depth + 1, *element.mutable_array_value())
                              : ParseElement(element);
      if (!parsed) return false;
      if (!Take(decoding_.delimiter)) return Take('}');
    }
  }

  bool ParseElement(v1::Value& out) {
    if (Take('"')) {
      std::string text;
      while (!Take('"')) {
        Take('\\');
        if (rest_.empty()) return false;
        text += rest_.front();
        rest_.remove_prefix(1);
      }
      DecodeScalar(text, decoding_.scalar, out);
      return true;
    }
    const auto* end =
        std::ranges::find_if(rest_, [&](char c) { return c == '}' || c == decoding_.delimiter; });
    const std::string_view text(rest_.begin(), end);
    rest_.remove_prefix(text.size());
    if (text == "NULL") {
      out.set_null_value(google::protobuf::NULL_VALUE);
    } else {
      DecodeScalar(text, decoding_.scalar, out);
    }
    return !text.empty();
  }

  std::string_view rest_;
  const Decoding& decoding_;
  std::size_t& elements_left_;
  bool exhausted_ = false;
};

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

bool DecodeArray(std::string_view text, const Decoding& decoding, std::size_t& elements_left,
                 v1::Value& out) {
  ArrayParser parser(text, decoding, elements_left);
  if (parser.Parse(*out.mutable_array_value())) return true;
  if (parser.exhausted()) return false;
  DecodeScalar(text, Decoding::Scalar::kText, out);
  return true;
}

}  // namespace pgkeel
