#include "tests/differential/twin_test.h"

#include <utility>

#include "tests/differential/through_pgkeel.h"
#include "tests/support/paths.h"
#include "tests/support/temp_dir.h"

namespace pgkeel::test {

void TwinTest::SetUp() {
  Login twin_login = ServerLogin();
  twin_login.database = twin_ = AddDatabase();
  if (sql().Scalar("SELECT to_regrole('clerk')") == "NULL") {
    sql().Exec("CREATE ROLE clerk; CREATE ROLE auditor; GRANT clerk, auditor TO " +
               twin_login.user);
  }
  const std::string schema = ReadFile(SourceFile("tests/differential/schema.sql"));
  for (const Login& login : {ServerLogin(), twin_login}) Sql(cluster().Url(login)).Exec(schema);
  twin_sql_ = std::make_unique<Sql>(cluster().Connect(twin_));
  direct_ = std::make_unique<Direct>(cluster().Url(twin_login));
}

void TwinTest::StartWithOneConnection(Variables more) {
  more.insert({{"POOL_MIN_SIZE", "1"},
               {"POOL_MAX_SIZE", "1"},
               {"PGKEEL_STATEMENT_CACHE_LIFETIME", "1h"}});  // warm however slow the machine
  Start(std::move(more));
}

void TwinTest::Compare(Effect effect, const std::vector<Call>& calls) {
  std::vector<std::set<std::string>> errors(calls.size());
  std::vector<Transcript> expected(calls.size());
  for (const Route route : kRoutes) {
    StartWithOneConnection();
    for (std::size_t i = 0; i < calls.size(); ++i) {
      if (calls[i].needs_block && !IsBlock(route)) continue;
      if (calls[i].pins && route == Route::kMultiplex) continue;
      errors[i].merge(CompareRuns(effect, calls[i], route, expected[i]));
      // Once they differ, so would all that follows.
      if (effect != Effect::kNone) {
        ASSERT_TRUE(TablesAgree()) << Describe(calls[i], route);
      }
    }
  }
  EXPECT_TRUE(TablesAgree());
  for (std::size_t i = 0; i < calls.size(); ++i) {
    errors[i].erase("25P02");  // follows any other in a transaction
    EXPECT_EQ(errors[i], calls[i].errors) << Describe(calls[i], Route::kTransaction);
  }
}

void TwinTest::CompareEach(const std::vector<Step>& steps) {
  std::vector<Call> calls;
  for (const Step& step : steps) calls.push_back({.steps = {step}});
  Compare(Effect::kNone, calls);
}

std::set<std::string> TwinTest::CompareRuns(Effect effect, const Call& call, Route route,
                                            Transcript& expected) {
  std::set<std::string> errors;
  // A fresh connection is most of the suite's time, and these repeat just what the last route did.
  const bool as_before =
      Model(route) != route || (route == Route::kIndependentBatch && call.steps.size() == 1);
  bool reported = false;
  // Sessions and Multiplex are warmed further by the sequences, which costs less.
  const int runs =
      effect == Effect::kSchema || IsSession(route) || route == Route::kMultiplex ? 2 : kWarmRuns;
  for (int run = 1; run <= runs; ++run) {
    if (effect != Effect::kNone || (run == 1 && !as_before)) expected = direct().Run(call, route);
    errors.insert(expected.errors().begin(), expected.errors().end());
    const testing::AssertionResult same = Agree(expected, ThroughPgkeel(server(), call, route));
    if (!same && !std::exchange(reported, true)) {
      ADD_FAILURE() << "Run " << run << " of " << Describe(call, route) << same.message();
    }
  }
  return errors;
}

testing::AssertionResult TwinTest::Agree(const Transcript& direct, const Transcript& pgkeel) {
  if (direct.text() == pgkeel.text()) return testing::AssertionSuccess();
  return testing::AssertionFailure() << "  Direct:\n"
                                     << direct.text() << "  pgkeel:\n"
                                     << pgkeel.text();
}

testing::AssertionResult TwinTest::TablesAgree() {
  const auto contents = [](Sql& superuser) {
    Transcript transcript;
    for (const auto& row : superuser.Rows("SELECT every_table()")) transcript.AddLine(row[0]);
    return transcript;
  };
  return Agree(contents(*twin_sql_), contents(sql()));
}

}  // namespace pgkeel::test
