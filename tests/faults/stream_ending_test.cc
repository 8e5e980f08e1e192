// What a stream's status says when its caller has not read the answer to a write.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <string>
#include <thread>

#include "tests/support/server_test.h"
#include "tests/support/session_call.h"
#include "tests/support/temp_dir.h"

namespace pgkeel::test {
namespace {

class StreamEndingTest : public ServerTest {
 protected:
  // Two messages: one that the caller's window holds up, and one that waits behind it.
  static constexpr const char* kInsert =
      "INSERT INTO t SELECT repeat('x', 1000) FROM generate_series(1, 200) RETURNING body";

  void SetUp() override { sql().Exec("CREATE TABLE t (body text)"); }

  StreamOptions Narrow(const std::string& token = "") {
    return {.token = token, .channel = NarrowChannel(server())};
  }

  bool Inserted() {
    return Eventually([&] { return sql().Number("SELECT count(*) FROM t") == 200; });
  }

  bool SessionsEnd() {
    return Eventually([&] { return server().Metric(R"(pgkeel_sessions{state="open"})") == 0; });
  }

  static void ExpectInDoubt(const StepAnswer& answer, v1::FailureCode code) {
    EXPECT_TRUE(answer.ended);
    EXPECT_THAT(answer, FailsWith(code, kUnknown));
    EXPECT_FALSE(answer.failure.retryable());
    EXPECT_FALSE(answer.failure.reopen_session());
  }

  TempDir folder_;
};

TEST_F(StreamEndingTest, TheIdleLimitNeverDeniesACommittedStep) {
  Start({{"PGKEEL_STREAM_IDLE_TIMEOUT", "1s"}});
  SessionCall session(server(), Narrow());
  session.Send(StatementStep(kInsert));
  ASSERT_TRUE(Inserted());

  ASSERT_TRUE(SessionsEnd());

  ExpectInDoubt(session.Await(), kTimeout);
}

TEST_F(StreamEndingTest, TheIdleLimitNeverDeniesTheCommitOfAPinnedSession) {
  Start({{"PGKEEL_STREAM_IDLE_TIMEOUT", "1s"}});
  SessionCall session(server(), Narrow());
  ASSERT_TRUE(session.Run(PinStep()).pinned);
  session.Send(StatementStep(kInsert));
  session.Send(StatementStep("INSERT INTO t VALUES ('sent ahead')"));
  ASSERT_TRUE(Inserted());

  ASSERT_TRUE(SessionsEnd());

  ExpectInDoubt(session.Await(), kTimeout);
}

TEST_F(StreamEndingTest, AWithdrawnTokenNeverDeniesACommittedStep) {
  Start({{"PGKEEL_STREAM_IDLE_TIMEOUT", "2s"},
         {"PGKEEL_TOKENS_FILE", folder_.Write("tokens", "shop:first-secret")}});
  SessionCall session(server(), Narrow("first-secret"));
  session.Send(StatementStep(kInsert));
  ASSERT_TRUE(Inserted());

  folder_.Write("tokens", "shop:second-secret");
  server().Signal(SIGHUP);
  ASSERT_TRUE(SessionsEnd());
  // Time for the idle limit, after which the rest of the answer is dropped.
  std::this_thread::sleep_for(2500ms);

  const StepAnswer answer = session.Await();
  EXPECT_TRUE(answer.ok() || answer.failure.outcome() == kUnknown) << answer;
}

TEST_F(StreamEndingTest, ADrainNeverAsksForACommittedStepAgain) {
  Start({{"PGKEEL_STREAM_IDLE_TIMEOUT", "2s"}});
  SessionCall session(server(), Narrow());
  session.Send(StatementStep(kInsert));
  ASSERT_TRUE(Inserted());

  server().Signal(SIGTERM);
  ASSERT_TRUE(SessionsEnd());

  ExpectInDoubt(session.Await(), kTimeout);
}

TEST_F(StreamEndingTest, AnUnreadStepInATransactionIsRolledBack) {
  Start({{"PGKEEL_STREAM_IDLE_TIMEOUT", "1s"}});
  SessionCall session(server(), Narrow());
  ASSERT_THAT(session.Run("BEGIN"), Succeeds());
  session.Send(StatementStep(kInsert));
  session.Send(StatementStep("COMMIT"));

  ASSERT_TRUE(SessionsEnd());

  EXPECT_THAT(session.Await(), FailsWith(kTimeout, kRolledBack));
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 0);
}

TEST_F(StreamEndingTest, AnUnreadStepThatCannotHaveWrittenMayBeSentAgain) {
  Start({{"PGKEEL_STREAM_IDLE_TIMEOUT", "1s"}});
  StreamOptions how = Narrow();
  how.options.emplace().set_read_only(true);
  SessionCall session(server(), how);
  ASSERT_THAT(session.Run("SELECT 1"), Succeeds());
  session.Send(StatementStep("SELECT repeat('x', 1000) FROM generate_series(1, 200)"));

  ASSERT_TRUE(SessionsEnd());

  const StepAnswer answer = session.Await();
  EXPECT_NE(answer.failure.outcome(), kNotExecuted);
  EXPECT_TRUE(answer.failure.retryable()) << answer;
}

}  // namespace
}  // namespace pgkeel::test
