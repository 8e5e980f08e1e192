// Arrays from PostgreSQL's text, and callers' arrays to it.
#include <algorithm>

#include "server/values/array_text.h"
#include "server/values/parameters.h"
#include "tests/fuzz/properties.h"
#include "text/utf8.h"
#include "text/value_decoding.h"

namespace pgkeel::fuzz {
namespace {

using Scalar = Decoding::Scalar;

v1::Value Decoded(const std::string& text, Scalar scalar, char delimiter) {
  std::size_t elements_left = text.size();
  v1::Value value;
  Holds(DecodeArray(text, {.scalar = scalar, .array = true, .delimiter = delimiter}, elements_left,
                    value),
        "an array has no more elements than characters");
  return value;
}

bool IsSendable(const v1::Value& value) {
  Values values;
  *values.Add() = value;
  return value.has_array_value() && CheckParameters(values).ok();
}

// The shape, and which elements are NULL.
std::string Outline(const v1::Value& value) {
  if (!value.has_array_value()) return value.has_null_value() ? "0" : "1";
  std::string outline = "{";
  for (const int bound : value.array_value().lower_bounds()) outline += std::to_string(bound) + ":";
  for (const v1::Value& element : value.array_value().elements()) outline += Outline(element);
  return outline + "}";
}

}  // namespace

void CheckArray(const std::string& input) {
  for (const char delimiter : {',', ';'}) {
    for (const Scalar scalar :
         {Scalar::kText, Scalar::kBool, Scalar::kInt, Scalar::kDouble, Scalar::kBytes}) {
      const v1::Value value = Decoded(input, scalar, delimiter);
      const std::string encoded = value.SerializeAsString();
      Holds(v1::Value().ParseFromString(encoded), "a client can parse the value");
      Holds(value.has_array_value() || value.text_value() == input || value.bytes_value() == input,
            "what is no array is kept whole");
      if (!IsUtf8(input) || !IsSendable(value)) continue;
      const v1::Value again =
          Decoded(EncodeArray(value.array_value(), delimiter), scalar, delimiter);
      Holds(Outline(again) == Outline(value), "sending an array back keeps its shape");
      // A NaN's sign is not kept, and true is sent in a longer form than PostgreSQL's own.
      Holds(scalar == Scalar::kDouble || scalar == Scalar::kBool ||
                again.SerializeAsString() == encoded,
            "sending an array back keeps its elements");
    }
  }
}

void CheckArrayParameter(const std::string& input) {
  v1::Value value;
  if (!value.ParseFromString(input) || !IsSendable(value)) return;
  for (const char delimiter : {',', ';'}) {
    const std::string text = EncodeArray(value.array_value(), delimiter);
    Holds(text.find('\0') == std::string::npos, "libpq gets all of the text");
    Holds(Outline(Decoded(text, Scalar::kText, delimiter)) == Outline(value),
          "no element's content changes the array's shape");
  }
}

}  // namespace pgkeel::fuzz
