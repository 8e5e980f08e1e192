// Sessions, copies and subscribers that would make the server hold too much.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <deque>
#include <string>
#include <vector>

#include "tests/faults/memory_test.h"
#include "tests/support/copy_calls.h"
#include "tests/support/listen_call.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

using StreamMemoryTest = MemoryTest;

MATCHER(FoundNoRoom, "is pool_exhausted") { return arg.failure.code() == kPoolExhausted; }

TEST_F(StreamMemoryTest, LargeStepsAndLoadsStayWithinTheBudget) {
  sql().Exec("CREATE TABLE t (body text)");
  Begin({{"PGKEEL_MEMORY_BUDGET", "128MiB"}});
  const std::string large(8 * kMiB, 'x');
  v1::CopyInRequest load;
  load.set_sql("COPY t FROM STDIN");
  load.set_data(large);
  load.set_commit(true);
  v1::CopyOutRequest dump;
  dump.set_sql("COPY t TO STDOUT --" + large);
  for (const auto& [path, message] :
       {std::pair(kSessionPath, Encoded(StatementStep("SELECT $1::text FROM t", {Text(large)}))),
        {kSessionPath, Encoded(ScriptStep("TABLE t; TABLE t --" + large))},
        {kCopyInPath, Encoded(load)},
        {kCopyOutPath, Encoded(dump)}}) {
    SCOPED_TRACE(path);
    const double before = Refusals();
    sql().Exec("BEGIN; LOCK t");
    Flood flood(server().address(), message, {.path = path, .calls = 60});

    EXPECT_TRUE(Eventually([&] { return Refusals() >= before + 45; })) << Refusals() - before;

    EXPECT_LE(Reserved(), 128 * kMiB);
    sql().Exec("ROLLBACK");
    EXPECT_THAT(flood.Await(), testing::Each(testing::AnyOf(Succeeds(), FoundNoRoom())));
    sql().Exec("TRUNCATE t");
  }
  ExpectUnharmed(320);
}

TEST_F(StreamMemoryTest, UnreadAnswersCountAgainstTheBudget) {
  Begin({{"PGKEEL_MEMORY_BUDGET", "64MiB"}});
  const std::string select = "SELECT repeat('x', 2000000)";
  const double before = Refusals();
  Flood flood(server().address(), Encoded(StatementStep(select)),
              {.path = kSessionPath, .calls = 120, .reads = false});

  EXPECT_TRUE(Eventually([&] { return Refusals() >= before + 60; })) << Refusals() - before;

  flood.Await();
  ExpectUnharmed(192);
}

TEST_F(StreamMemoryTest, ARowOfAnyWidthIsExportedOrRefusedWithinTheBudget) {
  Begin({{"PGKEEL_MEMORY_BUDGET", "32MiB"}});
  const std::string wide = "COPY (SELECT repeat(repeat('x', 1000), 150000)) TO STDOUT";

  const CopyOutAnswer out = CopyOutCall(server(), wide).Finish();
  const StepAnswer step = SessionCall(server()).Run(wide);

  EXPECT_TRUE(out.ok() ? out.data.size() == 150'000'001 : out.failure.code() == kResultTooLarge)
      << out.status.error_message();
  EXPECT_TRUE(step.ok() ? step.copied.size() == 150'000'001
                        : step.failure.code() == kResultTooLarge)
      << step;
  ExpectUnharmed(128);
}

TEST_F(StreamMemoryTest, ASessionGivesBackWhatEachStepTook) {
  Begin({{"PGKEEL_MEMORY_BUDGET", "32MiB"}});
  const std::string text(kMiB, 'x');
  std::deque<SessionCall> sessions;
  for (int i = 0; i < 40; ++i) {
    sessions.emplace_back(server());
    for (SessionCall* session : {&sessions.front(), &sessions.back()}) {
      ASSERT_TRUE(session->Text("SELECT $1::text", {Text(text)}) == text) << i;
    }
  }
  sessions.clear();
  ExpectUnharmed(100);
}

TEST_F(StreamMemoryTest, IdleSessionsAndSubscribersCannotCrowdOutSmallCalls) {
  Begin({{"PGKEEL_MEMORY_BUDGET", "32MiB"}});
  {
    std::deque<SessionCall> sessions;
    while (sessions.size() < 5000 && sessions.emplace_back(server()).Run("SELECT 1").ok()) {
    }
    EXPECT_LT(sessions.size(), 5000U);
    EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
  }
  ASSERT_TRUE(Eventually([&] { return Reserved() < kMiB; }));
  {
    std::vector<std::string> channels;
    for (int i = 0; i < 1000; ++i) channels.push_back(std::string(60, 'c') + std::to_string(i));
    std::deque<ListenCall> subscribers;
    while (subscribers.size() < 500 &&
           subscribers.emplace_back(server(), channels).Next() == ListenCall::kListening) {
    }
    ASSERT_LT(subscribers.size(), 500U);
    EXPECT_THAT(subscribers.back().Finish(), FailsWith(kPoolExhausted, kNotExecuted));
    EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
  }
  ExpectUnharmed(128);
}

TEST_F(StreamMemoryTest, AsManyIdleSessionsAsFitLeaveRoomForAThousandRows) {
  Begin({{"PGKEEL_MEMORY_BUDGET", "32MiB"}});
  const std::string rows = "SELECT g, repeat('x', 100) FROM generate_series(1, 1000) g";
  {
    std::deque<SessionCall> sessions;
    while (sessions.size() < 5000 && sessions.emplace_back(server()).Run("SELECT 1").ok()) {
    }

    EXPECT_THAT(sessions.back().Finish(), FailsWith(kPoolExhausted, kNotExecuted));
    EXPECT_THAT(Query(server(), rows), Succeeds());
    EXPECT_THAT(sessions.front().Run(rows), Succeeds());
  }
  ExpectUnharmed(128);
}

TEST_F(StreamMemoryTest, StepsThatAreSentAheadLeaveRoomForAQuery) {
  Begin({{"PGKEEL_MEMORY_BUDGET", "32MiB"}, {"POOL_MAX_SIZE", "2"}});
  {
    std::deque<SessionCall> sessions;
    for (int i = 0; i < 100; ++i) {
      SessionCall& session = sessions.emplace_back(server());
      session.Send(StatementStep("BEGIN"));
      for (int ahead = 0; ahead < 50; ++ahead)
        session.Send(StatementStep("SELECT $1", {Text(std::string(1000, 'x'))}));
    }
    ASSERT_TRUE(Eventually([&] { return Refusals() > 0; }));

    EXPECT_THAT(Query(server(), "SELECT repeat('x', 100) FROM generate_series(1, 100)"),
                Succeeds());
  }
  ExpectUnharmed(128);
}

TEST_F(StreamMemoryTest, AStepThatFindsNoRoomFailsAndItsSessionKeepsItsLock) {
  sql().Exec("CREATE TABLE t (body text)");
  Start({{"PGKEEL_MEMORY_BUDGET", "32MiB"}});
  SessionCall holder(server());
  ASSERT_TRUE(holder.Run("SELECT pg_advisory_lock(1)").pinned);
  // Calls that wait for the lock, each with a request that takes its share of the budget.
  const std::string wait = "SELECT length($1::text) FROM pg_advisory_xact_lock_shared(1)";
  // They come one by one, since a call that is still arriving takes room that it gives back later.
  const auto admitted = [&] {
    return server().Metric(R"(pgkeel_caller_connections{caller=""})").value_or(0) +
           server().Metric(R"(pgkeel_caller_waiting{caller=""})").value_or(0);
  };
  std::deque<BackgroundQuery> calls;
  while (Refusals() == 0) {
    calls.emplace_back(server(), Request(wait, {Text(std::string(30'000, 'x'))}));
    ASSERT_TRUE(Eventually(
        [&] { return admitted() > static_cast<double>(calls.size()) || Refusals() > 0; }));
  }
  ASSERT_GT(Reserved(), 20 * kMiB);

  for (const std::size_t bytes : {std::size_t{50'000}, 2 * kMiB}) {
    const std::string large(bytes, 'x');
    const StepAnswer step = holder.Run("SELECT length($1::text)", {Text(large)});
    EXPECT_THAT(step, FailsWith(kPoolExhausted, kNotExecuted));
    EXPECT_TRUE(step.pinned) << step;
    const StepAnswer load = holder.Run(StatementStep("COPY t FROM STDIN"), large);
    EXPECT_THAT(load, FailsWith(kPoolExhausted, kRolledBack));
    EXPECT_TRUE(load.pinned) << load;
  }

  EXPECT_EQ(holder.Text("SELECT pg_advisory_unlock(1)::text"), "true");
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 0);
}

TEST_F(StreamMemoryTest, ManySlowSubscribersGetGapsRatherThanMemory) {
  constexpr int kSlow = 150;
  Begin({{"PGKEEL_MEMORY_BUDGET", "48MiB"}});
  {
    const StreamOptions how{.deadline = 5min, .channel = NarrowChannel(server())};
    std::deque<ListenCall> subscribers;
    for (int i = 0; i < kSlow; ++i) {
      subscribers.emplace_back(server(), std::vector{"c" + std::to_string(i)}, how);
      ASSERT_EQ(subscribers.back().Next(), ListenCall::kListening);
    }

    // Each one's share fits its own buffer, and together they do not fit the budget.
    sql().Exec(
        "SELECT pg_notify('c' || c, rpad(g::text, 7900))"
        " FROM generate_series(1, 100) g, generate_series(0, $1 - 1) c ORDER BY g",
        {std::to_string(kSlow)});

    EXPECT_TRUE(Eventually([&] { return Refusals() > 0; }));
    EXPECT_LE(Reserved(), 48 * kMiB);
    int gaps = 0;
    for (ListenCall& subscriber : subscribers) {
      for (int next = 1; next <= 100; ++next) {
        const std::string event = subscriber.Next();
        if (event == ListenCall::kOverflowGap && ++gaps > 0) break;
        ASSERT_THAT(event, testing::HasSubstr(": " + std::to_string(next) + " "));
      }
    }
    EXPECT_GT(gaps, 0);
  }
  ExpectUnharmed(160);
}

}  // namespace
}  // namespace pgkeel::test
