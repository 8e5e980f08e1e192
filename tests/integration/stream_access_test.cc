// Tokens and caps hold for Session, CopyIn, CopyOut and Listen.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>

#include "tests/support/copy_calls.h"
#include "tests/support/listen_call.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

class StreamAccessTest : public ServerTest {
 protected:
  void StartWithTokens(Variables more = {}) {
    sql().Exec("CREATE TABLE t (n int)");
    more.insert({{"PGKEEL_TOKENS_FILE", folder_.Write("tokens", "shop:s3cret\nbank:v4ult\n")},
                 {"PGKEEL_RELOAD_INTERVAL", "100ms"}});
    Start(more);
  }

  TempDir folder_;
  const StreamOptions shop_{.token = "s3cret"};
  const StreamOptions bank_{.token = "v4ult"};
};

TEST_F(StreamAccessTest, EachNeedsAToken) {
  StartWithTokens();
  const auto denied = FailsWith(v1::FAILURE_CODE_UNAUTHENTICATED, kNotExecuted);
  for (const StreamOptions& how : {StreamOptions(), StreamOptions{.token = "s3cre"}}) {
    EXPECT_THAT(SessionCall(server(), how).Run("INSERT INTO t VALUES (1)"), denied);
    EXPECT_THAT(CopyInCall(server(), "COPY t FROM STDIN", how).Commit("1\n"), denied);
    EXPECT_THAT(CopyOutCall(server(), "COPY t TO STDOUT", how).Finish(), denied);
    EXPECT_THAT(ListenCall(server(), {"c"}, how).Finish(), denied);
  }

  EXPECT_THAT(SessionCall(server(), shop_).Run("INSERT INTO t VALUES (2)"), Succeeds());
  EXPECT_THAT(CopyInCall(server(), "COPY t FROM STDIN", shop_).Commit("3\n"), Succeeds());
  EXPECT_EQ(CopyOutCall(server(), "COPY t TO STDOUT", shop_).Finish().data, "2\n3\n");
  EXPECT_EQ(ListenCall(server(), {"c"}, shop_).Next(), ListenCall::kListening);
}

TEST_F(StreamAccessTest, ARevokedTokenEndsItsSessionsAndSubscriptionsAndNoOthers) {
  StartWithTokens();
  SessionCall idle(server(), shop_);
  SessionCall holding(server(), shop_);
  ListenCall subscriber(server(), {"c"}, shop_);
  SessionCall other(server(), bank_);
  ListenCall other_subscriber(server(), {"c"}, bank_);
  ASSERT_THAT(idle.Run("SELECT 1"), Succeeds());
  ASSERT_THAT(holding.Script("BEGIN; INSERT INTO t SELECT 1 FROM pg_advisory_lock(1)"), Succeeds());
  ASSERT_THAT(other.Run("SET app.x = 'kept'"), Succeeds());
  ASSERT_EQ(subscriber.Next(), ListenCall::kListening);
  ASSERT_EQ(other_subscriber.Next(), ListenCall::kListening);

  folder_.Write("tokens", "shop:n3w\nbank:v4ult\n");

  for (const Ending& ending : {idle.Finish(), holding.Finish(), subscriber.Finish()}) {
    EXPECT_EQ(ending.failure.code(), v1::FAILURE_CODE_UNAUTHENTICATED) << ending;
    EXPECT_FALSE(ending.failure.reopen_session());
  }
  EXPECT_THAT(other.Run("SELECT pg_advisory_lock(1), pg_notify('c', current_setting('app.x'))"),
              Succeeds());
  EXPECT_EQ(other_subscriber.Next(), "c: kept");
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 0);
}

TEST_F(StreamAccessTest, APinCountsTowardItsCallersCap) {
  StartWithTokens({{"PGKEEL_MAX_CONNECTIONS_PER_CALLER", "1"}});
  SessionCall pinned(server(), shop_);
  SessionCall second(server(), shop_);
  ASSERT_TRUE(pinned.Run("SET app.x = 1").pinned);
  StreamOptions briefly = TimeoutOption(100ms);
  briefly.token = shop_.token;
  const auto capped = FailsWith(kPoolExhausted, kNotExecuted);

  EXPECT_THAT(second.Run(Within(100ms, StatementStep("SELECT 1"))), capped);
  EXPECT_THAT(CopyInCall(server(), "COPY t FROM STDIN", briefly).Commit("1\n"), capped);
  EXPECT_THAT(CopyOutCall(server(), "COPY t TO STDOUT", briefly).Finish(), capped);
  EXPECT_EQ(SessionCall(server(), bank_).Text("SELECT 1"), "1");

  pinned.Run("DISCARD ALL");
  EXPECT_EQ(second.Text("SELECT 1"), "1");
}

TEST_F(StreamAccessTest, NoValueReachesTheLogOrTheMetrics) {
  StartWithTokens({{"PGKEEL_LOG_LEVEL", "debug"}});
  ListenCall subscriber(server(), {"c"}, shop_);
  ASSERT_EQ(subscriber.Next(), ListenCall::kListening);
  SessionCall session(server(), shop_);

  session.Run("SELECT pg_notify('c', $1)", {Text("pr1vate")});
  EXPECT_FALSE(session.Run("SELECT $1::int", {Text("pr1vate")}).ok());
  EXPECT_FALSE(session.Run(StatementStep("COPY t FROM STDIN"), "pr1vate\n").ok());
  EXPECT_FALSE(CopyInCall(server(), "COPY t FROM STDIN", shop_).Commit("pr1vate\n").ok());

  EXPECT_EQ(subscriber.Next(), "c: pr1vate");
  ASSERT_THAT(session.Close(), Succeeds());
  EXPECT_THAT(server().Log() + server().Metrics(),
              testing::Not(testing::ContainsRegex("pr1vate|s3cret")));
}

}  // namespace
}  // namespace pgkeel::test
