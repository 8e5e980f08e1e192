// The fixture that compares Sessions with direct connections, step by step.
//
// Beside those in twin_test.h, these differences are accepted:
// - A COMMIT of a failed transaction is a failure, where PostgreSQL gives the tag ROLLBACK.
// - A cancel is the failure `cancelled`, whatever PostgreSQL's words for it.
// - When an implicit commit fails, the step's results may be withheld.
// - The two backends number their temporary schemas differently.
// - With standard_conforming_strings off, a script that has \' in a string is refused.
// - Several `statements` run in a block, so LOCK TABLE, DECLARE and SET LOCAL work among them. Here
//   those follow a BEGIN.
// - The warning that a step of several statements has no transaction to end is always in English.
// - No step here meets three more that docs/sessions.md has: set_config to NULL, a parameter in
// a
//   script, and a chained transaction after a script's syntax error.
// - Some state escapes the question, as docs/sessions.md lists. No step here makes any of that.
#ifndef PGKEEL_TESTS_DIFFERENTIAL_TWIN_SESSION_TEST_H_
#define PGKEEL_TESTS_DIFFERENTIAL_TWIN_SESSION_TEST_H_

#include <gtest/gtest.h>

#include <optional>
#include <set>
#include <string>

#include "tests/differential/direct_session.h"
#include "tests/differential/session_step.h"
#include "tests/differential/twin_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {

class TwinSessionTest : public TwinTest {
 protected:
  // A Session and a direct connection that have been given the same steps.
  struct Pair {
    Pair(TwinSessionTest& test, const CallSettings& settings,
         v1::Pinning pinning = v1::PINNING_UNSPECIFIED);

    DirectSession direct;
    SessionCall pgkeel;
    StepAnswer last{.transaction = kNoTransaction};  // pgkeel's
  };

  void SetUp() override;

  testing::AssertionResult StepAgrees(Pair& pair, const SessionStep& step);

  // The SQLSTATEs that the direct connections have given.
  std::set<std::string> errors_;

 private:
  std::string twin_url_;
  std::optional<Catalogue> catalogue_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_DIFFERENTIAL_TWIN_SESSION_TEST_H_
