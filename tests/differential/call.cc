#include "tests/differential/call.h"

#include "absl/strings/str_cat.h"

namespace pgkeel::test {

Param As(Type type, v1::Value value) {
  Param param(std::move(value));
  param.type = type;
  return param;
}

Param Declared(Type type, v1::Value value) {
  Param param = As(type, std::move(value));
  param.declared = true;
  return param;
}

Param Spelled(v1::Value value, std::string spelling) {
  Param param(std::move(value));
  param.spelling = std::move(spelling);
  return param;
}

Route Model(Route route) {
  if (route == Route::kStream || route == Route::kMultiplex || route == Route::kSession)
    return Route::kQuery;
  if (route == Route::kSessionStatements) return Route::kAtomicBatch;
  return route == Route::kSessionBlock ? Route::kTransaction : route;
}

v1::Statement StatementOf(const Step& step) {
  v1::Statement statement;
  statement.set_sql(step.sql);
  for (const Param& param : step.params) {
    if (param.declared) {
      statement.mutable_param_types()->Resize(statement.params_size(), 0);
      statement.add_param_types(static_cast<std::uint32_t>(param.type));
    }
    *statement.add_params() = param.value;
  }
  return statement;
}

std::string Describe(const Call& call, Route route) {
  constexpr std::array kNames = {"Query",
                                 "StreamQuery",
                                 "Multiplex",
                                 "Session",
                                 "independent Batch",
                                 "atomic Batch",
                                 "Session, pipelined",
                                 "Transaction",
                                 "Session, step by step"};
  std::string text = kNames.at(static_cast<std::size_t>(route));
  if (!call.token.empty()) absl::StrAppend(&text, " by ", call.token);
  for (const auto& [name, value] : call.settings) absl::StrAppend(&text, " ", name, "=", value);
  if (call.isolation != v1::ISOLATION_UNSPECIFIED) text += " " + v1::Isolation_Name(call.isolation);
  if (call.read_only) text += " read_only";
  if (call.deferrable) text += " deferrable";
  for (const Step& step : call.steps) {
    absl::StrAppend(&text, "\n    ", step.sql);
    for (const Param& param : step.params) {
      absl::StrAppend(&text, " [", param.value.ShortDebugString());
      if (param.type != Type::kUntyped) {
        absl::StrAppend(&text, param.declared ? " declared " : " as ",
                        static_cast<int>(param.type));
      }
      text += "]";
    }
  }
  return text + "\n";
}

}  // namespace pgkeel::test
