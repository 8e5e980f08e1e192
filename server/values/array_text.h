// Arrays as PostgreSQL's text: [0:1]={"a b",NULL}.
#ifndef PGKEEL_SERVER_VALUES_ARRAY_TEXT_H_
#define PGKEEL_SERVER_VALUES_ARRAY_TEXT_H_

#include <string>

#include "pgkeel/v1/value.pb.h"
#include "server/values/scalar_text.h"
#include "server/values/types.h"

namespace pgkeel {

// What stands before the elements, as in [0:1]=. Empty unless the array has lower bounds.
std::string BoundsOf(const v1::ArrayValue& array);
// `array` must have passed CheckParameters.
std::string EncodeArray(const v1::ArrayValue& array, char delimiter, const Notation& notation = {});
// Of a range of strings.
template <typename Texts>
std::string EncodeTextArray(const Texts& texts) {
  v1::ArrayValue array;
  for (const auto& text : texts) array.add_elements()->set_text_value(text);
  return EncodeArray(array, ',');
}

// As JSON writes it, which has no lower bounds.
std::string EncodeJsonArray(const v1::ArrayValue& array);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_VALUES_ARRAY_TEXT_H_
