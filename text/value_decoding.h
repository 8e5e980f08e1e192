// Values from PostgreSQL's text, the same in the server and in the client library.
#ifndef PGKEEL_TEXT_VALUE_DECODING_H_
#define PGKEEL_TEXT_VALUE_DECODING_H_

#include <cstddef>
#include <cstdint>
#include <string_view>

#include "pgkeel/v1/value.pb.h"

namespace pgkeel {

inline constexpr int kMaxArrayDimensions = 6;  // PostgreSQL's MAXDIM

// How a type's text becomes a Value.
struct Decoding {
  enum class Scalar : std::uint8_t { kText, kBool, kInt, kDouble, kBytes };

  Scalar scalar = Scalar::kText;  // of the elements, for an array
  bool array = false;
  char delimiter = ',';
};

// Loses nothing: text that is not the expected kind stays text, and text that is not UTF-8,
// which a protobuf string cannot carry, becomes bytes.
void DecodeScalar(std::string_view text, Decoding::Scalar scalar, v1::Value& out);

// Reads what array_out writes; any other text stays text. Each element takes one from
// `elements_left`, and the result is false when that runs out.
bool DecodeArray(std::string_view text, const Decoding& decoding, std::size_t& elements_left,
                 v1::Value& out);

}  // namespace pgkeel

#endif  // PGKEEL_TEXT_VALUE_DECODING_H_
