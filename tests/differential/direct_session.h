// The oracle for a Session: one libpq connection that stays open.
#ifndef PGKEEL_TESTS_DIFFERENTIAL_DIRECT_SESSION_H_
#define PGKEEL_TESTS_DIFFERENTIAL_DIRECT_SESSION_H_

#include <string>

#include "tests/differential/direct_values.h"
#include "tests/differential/session_step.h"
#include "tests/differential/transcript.h"
#include "tests/support/session_call.h"
#include "tests/support/sql.h"

namespace pgkeel::test {

class DirectSession {
 public:
  // Its start-up parameters are the output settings that docs/values.md promises, then `settings`.
  DirectSession(const std::string& url, const CallSettings& settings);
  DirectSession(const DirectSession&) = delete;
  DirectSession& operator=(const DirectSession&) = delete;
  ~DirectSession();  // its locks are gone when this returns

  void Send(const SessionStep& step);
  void Cancel();
  // A failure has only PostgreSQL's error and notices, and the place of the statement.
  StepAnswer Await(const SessionStep& step, Catalogue& catalogue);

 private:
  Notices notices_;
  Sql sql_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_DIFFERENTIAL_DIRECT_SESSION_H_
