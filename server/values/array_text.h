// Arrays to and from PostgreSQL's text: [0:1]={"a b",NULL}.
#ifndef PGKEEL_SERVER_VALUES_ARRAY_TEXT_H_
#define PGKEEL_SERVER_VALUES_ARRAY_TEXT_H_

#include <cstddef>
#include <string>
#include <string_view>

#include "pgkeel/v1/value.pb.h"
#include "server/values/scalar_text.h"
#include "server/values/types.h"

namespace pgkeel {

inline constexpr int kMaxArrayDimensions = 6;  // PostgreSQL's MAXDIM

// What stands before the elements, as in [0:1]=. Empty unless the array has lower bounds.
std::string BoundsOf(const v1::ArrayValue& array);
// `array` must have passed CheckParameters.
std::string EncodeArray(const v1::ArrayValue& array, char delimiter, const Notation& notation = {});
// As JSON writes it, which has no lower bounds.
std::string EncodeJsonArray(const v1::ArrayValue& array);

// Reads what array_out writes; any other text stays text. Each element takes one from
// `elements_left`, and the result is false when that runs out.
bool DecodeArray(std::string_view text, const Decoding& decoding, std::size_t& elements_left,
                 v1::Value& out);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_VALUES_ARRAY_TEXT_H_
