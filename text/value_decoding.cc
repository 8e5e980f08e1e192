#include "text/value_decoding.h"

#include <algorithm>
#include <charconv>
#include <string>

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
    out.mutable_text_value()->assign(text);  // which reuses the string that `out` has
  } else {
    out.set_bytes_value(text.data(), text.size());
  }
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
