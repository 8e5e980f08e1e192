// A step of a session, in terms that both pgkeel and a direct connection can be given.
#ifndef PGKEEL_TESTS_DIFFERENTIAL_SESSION_STEP_H_
#define PGKEEL_TESTS_DIFFERENTIAL_SESSION_STEP_H_

#include <cstdint>
#include <string>
#include <utility>
#include <vector>

#include "tests/differential/call.h"

namespace pgkeel::test {

// A step that has this statement is cancelled once it sleeps.
inline constexpr const char* kSleepUntilCancelled = "SELECT pg_sleep(600)";

struct SessionStep {
  enum class Form : std::uint8_t { kStatement, kStatements, kScript };

  // NOLINTBEGIN(google-explicit-constructor): most steps are one statement
  SessionStep(const char* sql) : statements{{sql}} {}
  SessionStep(const std::string& sql) : statements{{sql}} {}
  // NOLINTEND(google-explicit-constructor)
  SessionStep(Form how, std::vector<Step> what) : form(how), statements(std::move(what)) {}

  bool Sleeps() const;
  std::string Sql() const;  // all of it, as a script

  Form form = Form::kStatement;
  std::vector<Step> statements;
  std::string copy_data;  // for each COPY FROM STDIN
};

SessionStep Bound(const std::string& sql, std::vector<Param> params);
SessionStep Pipelined(const std::vector<std::string>& sql);
SessionStep Scripted(const std::vector<std::string>& sql);
SessionStep Fed(SessionStep step, std::string copy_data);

// For a failure's message.
std::string Describe(const SessionStep& step);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_DIFFERENTIAL_SESSION_STEP_H_
