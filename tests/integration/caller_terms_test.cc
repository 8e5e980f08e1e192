// A caller's limits, settings and share, and how the callers file is checked and reloaded.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <list>
#include <string>
#include <thread>
#include <vector>

#include "tests/support/callers_test.h"
#include "tests/support/flood.h"
#include "tests/support/pool_watch.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class CallerTermsTest : public CallersTest {
 protected:
  // Declares a function that looks harmless, and leaves a setting, a table and a lock behind.
  void CreateUntidyFunction() {
    sql().Exec(R"(CREATE FUNCTION untidy() RETURNS int LANGUAGE plpgsql AS $$ BEGIN
      PERFORM set_config('app.left', 'x', false), set_config('work_mem', '77MB', false);
      PERFORM pg_advisory_lock(1);
      CREATE TEMP TABLE IF NOT EXISTS left_behind ();
      EXECUTE format('PREPARE p%s AS SELECT', (random() * 1e9)::int);
      RETURN 1; END $$)");
  }
  static constexpr const char* kLeftovers = R"(SELECT concat(
    current_setting('app.left', true), nullif(current_setting('work_mem'), '4MB'),
    to_regclass('left_behind'), (SELECT max(locktype) FROM pg_locks WHERE locktype = 'advisory'
    AND pid = pg_backend_pid()), (SELECT max(name) FROM pg_prepared_statements WHERE from_sql)))";
};

TEST_F(CallerTermsTest, BesideTwoFloodsAThirdCallerWaitsAboutOneStatement) {
  StartWithCallers("", FixedPool(4));
  const grpc::ByteBuffer slow = Encoded(Request("SELECT pg_sleep(0.2)"));
  const Flood first(server().address(), slow, {.calls = 100, .token = TokenOf("a")});
  const Flood second(server().address(), slow, {.calls = 100, .token = TokenOf("b")});
  ASSERT_TRUE(Eventually([&] { return ReportOn("a").waiting() + ReportOn("b").waiting() > 150; }));

  // In order of arrival it would wait for 150 of them.
  As("c");
  const std::size_t before = first.Endings().size() + second.Endings().size();
  EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
  EXPECT_LT(first.Endings().size() + second.Endings().size() - before, 30U);
}

TEST_F(CallerTermsTest, CapsAndReservesAreNamedWhenTheyRefuseACall) {
  StartWithCallers("callers: {a: {max_connections: 1}, c: {reserved_connections: 2}}",
                   FixedPool(4, {{"POOL_TIMEOUT", "300ms"}}));
  Txn held(As("a"));
  ASSERT_EQ(held.Text("SELECT 1"), "1");
  const Answer capped = Query(server(), "SELECT 1");
  EXPECT_THAT(capped, FailsWith(kPoolExhausted, kNotExecuted));
  EXPECT_THAT(capped.failure.message(), HasSubstr("its max_connections"));

  const BackgroundQuery sleeper(As("b"), "SELECT pg_sleep(60)");
  ASSERT_TRUE(ComeToWaitFor(sql(), "PgSleep"));
  EXPECT_THAT(Query(server(), "SELECT 1").failure.message(), HasSubstr("not reserved"));
  EXPECT_THAT(Query(As("c"), "SELECT 1"), Succeeds());

  const v1::CallerReport report = ReportOn("a");
  EXPECT_EQ(report.max_connections(), 1U);
  EXPECT_EQ(report.connections(), 1U);
  EXPECT_EQ(report.refusals(), 1U);
  EXPECT_EQ(server().Metric(R"(pgkeel_caller_connections{caller="a"})"), 1);
  EXPECT_EQ(server().Metric(R"(pgkeel_caller_refusals_total{caller="b"})"), 1);
  EXPECT_EQ(server().Metric(R"(pgkeel_caller_waiting{caller="b"})"), 0);
}

TEST_F(CallerTermsTest, ACallersTimeLimitsReplaceTheServersUpOrDown) {
  StartWithCallers(
      "callers: {a: {max_timeout: 300ms}, b: {max_timeout: 1h}, "
      "c: {transaction_idle_timeout: 200ms}}",
      {{"PGKEEL_MAX_TIMEOUT", "20s"}});
  const std::string limit =
      "SELECT extract(epoch FROM current_setting('statement_timeout')::interval)::int";

  const Answer cut = Query(As("a"), "SELECT pg_sleep(10)");
  EXPECT_EQ(cut.failure.code(), kTimeout);
  EXPECT_THAT(cut.failure.message(), HasSubstr("max_timeout"));
  EXPECT_EQ(Stream(server(), "SELECT pg_sleep(10)").Finish().failure.code(), kTimeout);
  EXPECT_GT(Query(As("b"), limit, {}, 30min).Cell().int_value(), 1500);
  EXPECT_LE(Query(As("c"), limit, {}, 30min).Cell().int_value(), 20);

  Txn silent(As("c"));
  ASSERT_EQ(silent.Text("SELECT 1"), "1");
  EXPECT_THAT(silent.Finish().failure.message(), HasSubstr("transaction_idle_timeout"));
}

TEST_F(CallerTermsTest, ACallersSettingsAndPinningAreDefaultsForItsCalls) {
  StartWithCallers("callers: {a: {settings: {app.x: file, app.y: file}, pinning: always}}");
  const std::string show =
      "SELECT concat(current_setting('app.x', true), '/', current_setting('app.y', true))";
  v1::QueryRequest own = Request(show);
  (*own.mutable_options()->mutable_settings())["App.X"] = "call";

  EXPECT_EQ(Query(As("a"), show).Text(), "file/file");
  EXPECT_EQ(Query(server(), own).Text(), "call/file");
  const StepAnswer step = SessionCall(server()).Run(show);
  EXPECT_EQ(step.Text(), "file/file");
  EXPECT_TRUE(step.pinned);
  EXPECT_FALSE(SessionCall(server(), PinningOption(v1::PINNING_STICKY)).Run(show).pinned);
  EXPECT_EQ(Query(As("b"), show).Text(), "/");
}

TEST_F(CallerTermsTest, AWrongClaimOfStatelessFunctionsHarmsNobodyElse) {
  CreateUntidyFunction();
  StartWithCallers("callers: {a: {stateless_functions: true}, b: {stateless_functions: true}}",
                   FixedPool(1));
  v1::QueryRequest with_setting = Request(kLeftovers);
  (*with_setting.mutable_options()->mutable_settings())["app.tenant"] = "2";

  for (const std::string next : {"b", "c"}) {
    ASSERT_THAT(Query(As("a"), "SELECT untidy()"), Succeeds());
    EXPECT_EQ(Query(As(next), kLeftovers).Text(), "");
    ASSERT_THAT(SessionCall(As("a")).Run("SELECT untidy()"), Succeeds());
    EXPECT_EQ(SessionCall(As(next)).Text(kLeftovers), "");
    ASSERT_THAT(Batch(As("a"), BatchOfSql({"SELECT untidy()"}, Mode::kIndependent)), Succeeds());
    EXPECT_EQ(Txn(As(next)).Text(kLeftovers), "");
  }
  ASSERT_THAT(Query(As("a"), "SELECT untidy()"), Succeeds());
  EXPECT_EQ(Query(server(), with_setting).Text(), "");

  // Nor does its lock hold others up for long.
  ASSERT_THAT(Query(server(), "SELECT untidy()"), Succeeds());
  EXPECT_TRUE(Eventually([&] { return sql().Scalar("SELECT pg_try_advisory_lock(1)") == "t"; }));
}

TEST_F(CallerTermsTest, StatelessFunctionsSaveTheResetAndNothingElse) {
  StartWithCallers("callers: {a: {stateless_functions: true}}",
                   FixedPool(1, {{"DATABASE_URL", ProxyUrl()}}));
  const auto resets_in_twenty_calls = [&](const std::string& caller) {
    As(caller);
    proxy().ResetCounters();
    for (int i = 0; i < 20; ++i)
      EXPECT_EQ(Query(server(), "SELECT $1::int", {Int(i)}).Text(), std::to_string(i));
    return proxy().Count(Direction::kToServer, 'B', "RESET ALL");
  };
  EXPECT_GE(resets_in_twenty_calls("b"), 20);
  EXPECT_LT(resets_in_twenty_calls("a"), 10);

  ASSERT_THAT(Query(server(), "SELECT set_config('app.left', 'x', false)"), Succeeds());
  EXPECT_EQ(Query(server(), kLeftovers).Text(), "");
}

TEST_F(CallerTermsTest, ABadFileChangesNothingAndNamesItsLine) {
  StartWithCallers("callers: {a: {weight: 3}}");
  const std::string path = WriteCallers("callers:\n  a: {weight: 5}\n  b: {wieght: 2}\n");

  EXPECT_THAT(ReloadSettings(server()).response.problems(),
              testing::ElementsAre(HasSubstr("line 3: \"wieght\"")));
  EXPECT_EQ(ReportOn("a").weight(), 3U);
  const Finished checked =
      RunServerToEnd({{"DATABASE_URL", Url()}, {"PGKEEL_CALLERS_FILE", path}}, {"--check-config"});
  EXPECT_NE(checked.exit_code, 0);
  EXPECT_THAT(checked.err, HasSubstr("line 3: \"wieght\""));

  WriteCallers("callers: {a: {weight: 5}, nobody: {}}");
  EXPECT_THAT(ReloadSettings(server()).response.warnings(), testing::Contains(HasSubstr("nobody")));
  EXPECT_EQ(ReportOn("a").weight(), 5U);
  EXPECT_EQ(ReloadSettings(As("a")).status.error_code(), grpc::PERMISSION_DENIED);
}

TEST_F(CallerTermsTest, AChangedFileIsTakenUpUnasked) {
  StartWithCallers("default: {weight: 1}", {{"PGKEEL_RELOAD_INTERVAL", "100ms"}});
  WriteCallers("default: {settings: {app.x: new}}");
  As("a");
  EXPECT_TRUE(Eventually(
      [&] { return Query(server(), "SELECT current_setting('app.x', true)").Text() == "new"; }));
}

}  // namespace
}  // namespace pgkeel::test
