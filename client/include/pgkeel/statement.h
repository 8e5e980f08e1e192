// Builds statements and their parameters from C++ values.
#ifndef PGKEEL_STATEMENT_H_
#define PGKEEL_STATEMENT_H_

#include <concepts>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <ranges>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>

#include "pgkeel/type_oid.h"
#include "pgkeel/v1/statement.pb.h"
#include "pgkeel/v1/value.pb.h"

namespace pgkeel::inline client_library {

inline v1::Value Null() {
  v1::Value value;
  value.set_null_value(google::protobuf::NULL_VALUE);
  return value;
}

// A bytea. A plain string is text, which must be UTF-8.
inline v1::Value Bytes(std::string bytes) {
  v1::Value value;
  value.set_bytes_value(std::move(bytes));
  return value;
}

// A Value from a bool, an integer, a float or double, a string, nullptr or nullopt, an optional,
// a range (which makes an array) or a Value.
template <typename T>
v1::Value ToValue(const T& from) {
  v1::Value value;
  if constexpr (std::same_as<T, v1::Value>) {
    value = from;
  } else if constexpr (std::same_as<T, std::nullptr_t> || std::same_as<T, std::nullopt_t>) {
    value = Null();
  } else if constexpr (std::same_as<T, bool>) {
    value.set_bool_value(from);
  } else if constexpr (std::integral<T>) {
    static_assert(!std::same_as<T, char>, "pass a string, an integer or pgkeel::Bytes(), not char");
    if (std::in_range<std::int64_t>(from)) {
      value.set_int_value(static_cast<std::int64_t>(from));
    } else {
      value.set_text_value(std::to_string(from));  // too large for int8, but exact as a numeric
    }
  } else if constexpr (std::same_as<T, float> || std::same_as<T, double>) {
    value.set_double_value(from);
  } else if constexpr (std::convertible_to<const T&, std::string_view>) {
    if constexpr (std::is_pointer_v<T>) {
      if (from == nullptr) return Null();
    }
    value.set_text_value(std::string(std::string_view(from)));
  } else if constexpr (requires { from.value_or(*from); }) {
    value = from.has_value() ? ToValue(*from) : Null();
  } else {
    static_assert(std::ranges::input_range<const T>, "pgkeel cannot make a Value of this type");
    v1::ArrayValue& array = *value.mutable_array_value();
    for (const auto& element : from) {
      *array.add_elements() = ToValue<std::ranges::range_value_t<const T>>(element);
    }
  }
  return value;
}

// A parameter whose type is given rather than inferred.
struct TypedValue {
  v1::Value value;
  TypeOid type = TypeOid::kInferred;
};

// Sql("SELECT $1", Typed("2025-01-31", TypeOid::kDate)). An array is typed as a whole.
template <typename T>
TypedValue Typed(const T& from, TypeOid type) {
  return {.value = ToValue(from), .type = type};
}

// Appends the next parameter: what Typed() returns, or anything that ToValue() takes.
template <typename T>
void AddParam(v1::Statement& statement, const T& param) {
  if constexpr (std::same_as<T, TypedValue>) {
    statement.mutable_param_types()->Resize(statement.params_size(), 0);
    statement.add_param_types(static_cast<std::uint32_t>(param.type));
    *statement.add_params() = param.value;
  } else {
    *statement.add_params() = ToValue(param);
  }
}

// Sql("SELECT name FROM users WHERE id = $1", 42)
template <typename... Params>
v1::Statement Sql(std::string sql, const Params&... params) {
  v1::Statement statement;
  statement.set_sql(std::move(sql));
  (pgkeel::AddParam(statement, params), ...);
  return statement;
}

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_STATEMENT_H_
