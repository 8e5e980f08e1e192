#include "tests/support/values.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>

namespace pgkeel::test {

v1::Value Null() {
  v1::Value made;
  made.set_null_value(google::protobuf::NULL_VALUE);
  return made;
}

v1::Value Bool(bool value) {
  v1::Value made;
  made.set_bool_value(value);
  return made;
}

v1::Value Int(std::int64_t value) {
  v1::Value made;
  made.set_int_value(value);
  return made;
}

v1::Value Double(double value) {
  v1::Value made;
  made.set_double_value(value);
  return made;
}

v1::Value Text(const std::string& value) {
  v1::Value made;
  made.set_text_value(value);
  return made;
}

v1::Value Bytes(const std::string& value) {
  v1::Value made;
  made.set_bytes_value(value);
  return made;
}

v1::Value Array(const std::vector<v1::Value>& elements, const std::vector<int>& lower_bounds) {
  v1::Value made;
  v1::ArrayValue& array = *made.mutable_array_value();
  for (const v1::Value& element : elements) *array.add_elements() = element;
  for (const int bound : lower_bounds) array.add_lower_bounds(bound);
  return made;
}

v1::Statement Statement(const std::string& sql, const std::vector<v1::Value>& params) {
  v1::Statement statement;
  statement.set_sql(sql);
  for (const v1::Value& param : params) *statement.add_params() = param;
  return statement;
}

std::string ToText(const v1::Value& value) {
  switch (value.kind_case()) {
    case v1::Value::kNullValue:
      return "NULL";
    case v1::Value::kBoolValue:
      return value.bool_value() ? "true" : "false";
    case v1::Value::kIntValue:
      return std::to_string(value.int_value());
    case v1::Value::kDoubleValue: {
      std::array<char, 32> digits{};
      return {digits.data(), std::to_chars(digits.begin(), digits.end(), value.double_value()).ptr};
    }
    case v1::Value::kTextValue:
      return value.text_value();
    case v1::Value::kBytesValue:
      return value.bytes_value();
    case v1::Value::kArrayValue: {
      std::string text;
      for (const v1::Value& element : value.array_value().elements()) text += "," + ToText(element);
      return "{" + text.erase(0, 1) + "}";
    }
    case v1::Value::KIND_NOT_SET:
      break;
  }
  return "<unset>";
}

}  // namespace pgkeel::test

namespace pgkeel::v1 {

bool operator==(const Value& left, const Value& right) {
  if (left.has_array_value() && right.has_array_value()) {
    const ArrayValue& a = left.array_value();
    const ArrayValue& b = right.array_value();
    return std::equal(a.elements().begin(), a.elements().end(), b.elements().begin(),
                      b.elements().end()) &&
           std::ranges::equal(a.lower_bounds(), b.lower_bounds());
  }
  return (std::isnan(left.double_value()) && std::isnan(right.double_value())) ||
         left.SerializeAsString() == right.SerializeAsString();
}

void PrintTo(const Value& value, std::ostream* stream) { *stream << value.ShortDebugString(); }

}  // namespace pgkeel::v1
