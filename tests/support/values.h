// Short ways to write and read the API's values.
#ifndef PGKEEL_TESTS_SUPPORT_VALUES_H_
#define PGKEEL_TESTS_SUPPORT_VALUES_H_

#include <cstdint>
#include <ostream>
#include <string>
#include <vector>

#include "pgkeel/v1/statement.pb.h"
#include "pgkeel/v1/value.pb.h"

namespace pgkeel::test {

v1::Value Null();
v1::Value Bool(bool value);
v1::Value Int(std::int64_t value);
v1::Value Double(double value);
v1::Value Text(const std::string& value);
v1::Value Bytes(const std::string& value);
v1::Value Array(const std::vector<v1::Value>& elements, const std::vector<int>& lower_bounds = {});

v1::Statement Statement(const std::string& sql, const std::vector<v1::Value>& params = {});

// Text and bytes as they are; otherwise like NULL, true, 42, 0.5 and {1,NULL}, with no quoting.
std::string ToText(const v1::Value& value);

}  // namespace pgkeel::test

namespace pgkeel::v1 {

// For EXPECT_EQ. Exact: the kinds must match, NaN equals NaN, and 0 differs from -0.
bool operator==(const Value& left, const Value& right);
void PrintTo(const Value& value, std::ostream* stream);

}  // namespace pgkeel::v1

#endif  // PGKEEL_TESTS_SUPPORT_VALUES_H_
