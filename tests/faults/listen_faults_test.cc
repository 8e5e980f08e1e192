// Whatever happens to the shared connection, each subscriber gets every notification or a gap.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <deque>
#include <string>
#include <vector>

#include "absl/strings/str_cat.h"
#include "tests/support/listen_call.h"
#include "tests/support/replicated_pair.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

class ListenFaultsTest : public ServerTest {
 protected:
  void Subscribe(int count) {
    for (int i = 0; i < count; ++i) {
      subscribers_.emplace_back(server(), std::vector<std::string>{"all", absl::StrCat("own", i)},
                                StreamOptions{.deadline = 5min});
    }
    ExpectAllGet(ListenCall::kListening);
  }

  void ExpectAllGet(const std::string& event) {
    for (ListenCall& subscriber : subscribers_) ASSERT_EQ(subscriber.Next(), event);
  }

  // A gap promises that the subscription works again, on every channel.
  void ExpectAGapAndThenEverything(Sql& notifier) {
    ExpectAllGet(ListenCall::kConnectionGap);
    notifier.Exec("SELECT pg_notify('own' || g, 'after') FROM generate_series(0, 999) g");
    notifier.Exec("NOTIFY \"all\", 'after'");
    int i = 0;
    for (ListenCall& subscriber : subscribers_) {
      ASSERT_EQ(subscriber.Next(), absl::StrCat("own", i++, ": after"));
    }
    ExpectAllGet("all: after");
  }

  std::deque<ListenCall> subscribers_;
};

TEST_F(ListenFaultsTest, ARestartACrashAndAFailover) {
  UseOwnCluster();
  ReplicatedPair pair(cluster());
  // The standby comes first, and must be passed over for as long as it is one.
  Start({{"DATABASE_URL", absl::StrCat("postgresql://postgres@127.0.0.1:", pair.standby().port(),
                                       ",127.0.0.1:", cluster().port(), "/postgres")},
         {"PGKEEL_RECONNECT_MIN_DELAY", "50ms"},
         {"PGKEEL_RECONNECT_MAX_DELAY", "200ms"}});
  Subscribe(1000);
  sql().Exec("NOTIFY \"all\", 'before'");
  ExpectAllGet("all: before");

  for (const StopMode mode : {StopMode::kFast, StopMode::kImmediate}) {
    cluster().Restart(mode);
    sql().Exec("SET synchronous_commit = local");  // the standby takes seconds to come back
    ASSERT_NO_FATAL_FAILURE(ExpectAGapAndThenEverything(sql()));
  }
  pair.FailOver();
  Sql promoted = pair.standby().Connect();
  ExpectAGapAndThenEverything(promoted);

  EXPECT_GE(server().Metric("pgkeel_notification_gaps_total"), 3);
}

TEST_F(ListenFaultsTest, ALinkThatFreezesSilently) {
  StartThroughProxy();
  Subscribe(1000);

  proxy().FreezeExisting();
  sql().Exec("NOTIFY \"all\", 'lost'");

  const Stopwatch watch;
  ListenCall newcomer(server(), {"new"}, {.deadline = kPatience});
  ExpectAGapAndThenEverything(sql());
  EXPECT_LT(watch.Elapsed(), kPatience);
  // It may be refused, but is never told that it is listening unless it is.
  if (newcomer.Next() == ListenCall::kListening) {
    sql().Exec("NOTIFY new, 'heard'");
    EXPECT_THAT(newcomer.Next(), testing::AnyOf("new: heard", ListenCall::kConnectionGap));
  } else {
    EXPECT_EQ(newcomer.Finish().failure.outcome(), kNotExecuted);
  }
}

TEST_F(ListenFaultsTest, WhileTheDatabaseIsAwayNewSubscriptionsFailAndOldOnesWait) {
  StartThroughProxy({{"PGKEEL_RECONNECT_MIN_DELAY", "50ms"}});
  Subscribe(3);
  proxy().Refuse();
  proxy().ResetAll();
  ASSERT_TRUE(server().WaitForState(v1::LIFECYCLE_STATE_UNHEALTHY));
  sql().Exec("NOTIFY \"all\", 'lost'");

  const Ending refused = ListenCall(server(), {"all"}, {.deadline = kPatience}).Finish();

  EXPECT_THAT(refused, testing::AnyOf(FailsWith(kConnectionFailed, kNotExecuted),
                                      FailsWith(kCircuitOpen, kNotExecuted)));
  EXPECT_TRUE(refused.failure.retryable());
  proxy().Accept();
  ExpectAGapAndThenEverything(sql());
}

TEST_F(ListenFaultsTest, ADrainEndsEverySubscriptionAtOnce) {
  Start();
  Subscribe(20);
  ListenCall unread(server(), {"loud"}, {.channel = NarrowChannel(server())});
  ASSERT_EQ(unread.Next(), ListenCall::kListening);
  sql().Exec("SELECT pg_notify('loud', rpad(g::text, 7900)) FROM generate_series(1, 1000) g");
  sql().Exec("NOTIFY \"all\", 'last'");
  ExpectAllGet("all: last");

  server().Signal(SIGTERM);

  for (ListenCall& subscriber : subscribers_) {
    EXPECT_EQ(subscriber.Finish().failure.code(), kShuttingDown);
  }
  EXPECT_EQ(server().Wait(), 0);  // well within PGKEEL_SHUTDOWN_TIMEOUT
  EXPECT_TRUE(Eventually([&] { return Backends() == 0; }));
}

}  // namespace
}  // namespace pgkeel::test
