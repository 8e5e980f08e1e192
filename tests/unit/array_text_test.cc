// Arrays to text and back.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <rapidcheck/gtest.h>

#include <string>
#include <vector>

#include "server/values/array_text.h"
#include "server/values/parameters.h"
#include "tests/support/values.h"

namespace pgkeel {
namespace {

using Scalar = Decoding::Scalar;

v1::Value Decoded(const std::string& text, Scalar scalar, char delimiter = ',') {
  std::size_t elements = 1'000'000;
  v1::Value value;
  DecodeArray(text, {.scalar = scalar, .array = true, .delimiter = delimiter}, elements, value);
  return value;
}

v1::Value AnyElement(Scalar scalar) {
  if (*rc::gen::inRange(0, 6) == 0) return test::Null();
  switch (scalar) {
    case Scalar::kBytes:
      return test::Bytes(*rc::gen::arbitrary<std::string>());
    case Scalar::kInt:
      return test::Int(*rc::gen::arbitrary<std::int64_t>());
    case Scalar::kDouble:
      return test::Double(*rc::gen::arbitrary<double>());
    default:
      return test::Text(
          *rc::gen::container<std::string>(rc::gen::elementOf(std::string("\"\\,;{} NUL[]="))));
  }
}

v1::Value AnyArray(Scalar scalar, const std::vector<int>& lengths, std::size_t depth = 0) {
  if (depth == lengths.size()) return AnyElement(scalar);
  std::vector<v1::Value> elements;
  for (int i = 0; i < lengths[depth]; ++i) elements.push_back(AnyArray(scalar, lengths, depth + 1));
  return test::Array(elements);
}

RC_GTEST_PROP(ArrayTextTest, DecodingUndoesEncoding, ()) {
  const Scalar scalar =
      *rc::gen::element(Scalar::kText, Scalar::kBytes, Scalar::kInt, Scalar::kDouble);
  const char delimiter = *rc::gen::element(',', ';');
  const auto lengths =
      *rc::gen::container<std::vector<int>>(*rc::gen::inRange(1, 5), rc::gen::inRange(1, 4));
  v1::Value array = AnyArray(scalar, lengths);
  const bool shifted = *rc::gen::arbitrary<bool>();
  for (std::size_t i = 0; shifted && i < lengths.size(); ++i) {
    array.mutable_array_value()->add_lower_bounds(*rc::gen::inRange(-1000, 1000));
  }
  Values values;
  *values.Add() = array;

  RC_ASSERT(CheckParameters(values).ok());
  RC_ASSERT(Decoded(EncodeArray(array.array_value(), delimiter), scalar, delimiter) == array);
}

RC_GTEST_PROP(ArrayTextTest, TextThatIsNoArrayIsKeptWhole, ()) {
  const auto text =
      *rc::gen::container<std::string>(rc::gen::elementOf(std::string("{}{},\"\\[]:=1N")));
  const v1::Value value = Decoded(text, Scalar::kText);
  RC_ASSERT(value.has_array_value() || value == test::Text(text));
}

TEST(ArrayTextTest, GivesUpOnTooManyElements) {
  std::size_t elements = 2;
  v1::Value value;
  EXPECT_FALSE(DecodeArray("{1,2,3}", {.scalar = Scalar::kInt, .array = true}, elements, value));
}

TEST(ArrayTextTest, AnElementThatIsNotUtf8BecomesBytes) {
  EXPECT_EQ(Decoded("{\xe9}", Scalar::kText), test::Array({test::Bytes("\xe9")}));
}

}  // namespace
}  // namespace pgkeel
