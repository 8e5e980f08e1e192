#include "tests/differential/session_step.h"

#include <array>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"

namespace pgkeel::test {

bool SessionStep::Sleeps() const { return Sql().find(kSleepUntilCancelled) != std::string::npos; }

std::string SessionStep::Sql() const {
  std::string text;
  for (const Step& statement : statements) {
    absl::StrAppend(&text, text.empty() ? "" : "; ", statement.sql);
  }
  return text;
}

SessionStep Bound(const std::string& sql, std::vector<Param> params) {
  return {SessionStep::Form::kStatement, {{sql, std::move(params)}}};
}

SessionStep Pipelined(const std::vector<std::string>& sql) {
  SessionStep step(SessionStep::Form::kStatements, {});
  for (const std::string& text : sql) step.statements.push_back({text});
  return step;
}

SessionStep Scripted(const std::vector<std::string>& sql) {
  return {SessionStep::Form::kScript, Pipelined(sql).statements};
}

SessionStep Fed(SessionStep step, std::string copy_data) {
  step.copy_data = std::move(copy_data);
  return step;
}

std::string Describe(const SessionStep& step) {
  constexpr std::array kForms = {"", "statements: ", "script: "};
  std::string text = kForms.at(static_cast<std::size_t>(step.form)) + step.Sql();
  for (const Step& statement : step.statements) {
    for (const Param& param : statement.params) text += " [" + param.value.ShortDebugString() + "]";
  }
  if (!step.copy_data.empty()) text += " < " + absl::CEscape(step.copy_data);
  return text + "\n";
}

}  // namespace pgkeel::test
