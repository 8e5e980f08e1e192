// Listen.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <deque>
#include <string>
#include <thread>
#include <vector>

#include "absl/strings/str_cat.h"
#include "tests/support/listen_call.h"
#include "tests/support/pool_watch.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

class ListenTest : public ServerTest {
 protected:
  void Notify(const std::string& channel, const std::string& payload) {
    sql().Exec("SELECT pg_notify($1, $2)", {channel, payload});
  }

  bool ComesToHave(int subscribers, int backends) {
    return Eventually([&] {
      return server().Metric("pgkeel_subscribers") == subscribers && Backends() == backends;
    });
  }
};

TEST_F(ListenTest, EachGetsItsOwnChannelsInTheOrderOfTheCommits) {
  Start();
  ListenCall both(server(), {"a", "b", "a"});
  ListenCall one(server(), {"b"});
  ASSERT_EQ(both.Next(), ListenCall::kListening);
  ASSERT_EQ(one.Next(), ListenCall::kListening);
  SessionCall session(server());

  session.Script("BEGIN; NOTIFY a, 'never'; ROLLBACK; BEGIN; NOTIFY b, 'last'");
  Notify("c", "other");
  Notify("a", "");
  Query(server(), "SELECT pg_notify('b', g::text) FROM generate_series(1, 500) g");
  session.Run("COMMIT");

  EXPECT_EQ(both.Next(), "a: ");
  for (ListenCall* subscriber : {&both, &one}) {
    for (int i = 1; i <= 500; ++i) ASSERT_EQ(subscriber->Next(), absl::StrCat("b: ", i));
    EXPECT_EQ(subscriber->Next(), "b: last");
  }
  EXPECT_GE(server().Metric("pgkeel_notifications_total"), 502);
  EXPECT_EQ(server().Metric("pgkeel_notification_gaps_total"), 0);
}

TEST_F(ListenTest, NothingIsMissedAfterListeningWhileOthersComeAndGo) {
  ListenCall steady(Start(), {"steady"});
  ASSERT_EQ(steady.Next(), ListenCall::kListening);
  for (int i = 0; i < 100; ++i) {
    const std::string channel = absl::StrCat("c", i / 3);
    ListenCall passing(server(), {channel, "steady"});
    ASSERT_EQ(passing.Next(), ListenCall::kListening);
    Notify(channel, std::to_string(i));
    ASSERT_EQ(passing.Next(), absl::StrCat(channel, ": ", i));
  }
  Notify("steady", "still");
  EXPECT_EQ(steady.Next(), "steady: still");
}

TEST_F(ListenTest, AThousandSubscribersShareOneConnectionOutsideThePool) {
  Start(FixedPool(1));
  SessionCall takes_the_pool(server());
  ASSERT_THAT(takes_the_pool.Run("BEGIN"), Succeeds());
  ASSERT_TRUE(ComesToHave(0, 1));
  std::deque<ListenCall> subscribers;
  for (int i = 0; i < 1000; ++i) {
    subscribers.emplace_back(server(), std::vector<std::string>{"all", absl::StrCat("own", i)});
  }
  for (ListenCall& subscriber : subscribers) ASSERT_EQ(subscriber.Next(), ListenCall::kListening);
  EXPECT_TRUE(ComesToHave(1000, 2));

  Notify("all", "first");
  sql().Exec("SELECT pg_notify('own' || g, g::text) FROM generate_series(0, 999) g");
  Notify("all", "last");

  for (int i = 0; i < 1000; ++i) {
    ASSERT_EQ(subscribers[i].Next(), "all: first");
    ASSERT_EQ(subscribers[i].Next(), absl::StrCat("own", i, ": ", i));
    ASSERT_EQ(subscribers[i].Next(), "all: last");
  }
  EXPECT_LT(server().process().PeakResidentBytes(), 128 * kMiB + kMemorySlack);
  subscribers.clear();
  EXPECT_TRUE(ComesToHave(0, 1));
  EXPECT_EQ(ListenCall(server(), {"again"}).Next(), ListenCall::kListening);
}

TEST_F(ListenTest, ASlowSubscriberGetsAGapAndSlowsNobody) {
  constexpr int kSent = 2000;
  Start();
  ListenCall slow(server(), {"c"}, {.channel = NarrowChannel(server())});
  ListenCall quick(server(), {"c"});
  ASSERT_EQ(slow.Next(), ListenCall::kListening);
  ASSERT_EQ(quick.Next(), ListenCall::kListening);
  const auto number = [](const std::string& event) { return std::stoi(event.substr(3)); };

  for (int first = 1; first < kSent; first += 50) {
    sql().Exec("SELECT pg_notify('c', rpad(g::text, 7900)) FROM generate_series($1, $1 + 49) g",
               {std::to_string(first)});
    for (int i = first; i < first + 50; ++i) ASSERT_EQ(number(quick.Next()), i);
  }

  ASSERT_TRUE(Eventually([&] { return server().Metric("pgkeel_notification_gaps_total") >= 1; }));

  int last = 0;
  std::string event;
  while ((event = slow.Next()).starts_with("c: ")) ASSERT_EQ(number(event), ++last);
  ASSERT_EQ(event, ListenCall::kOverflowGap);
  EXPECT_LT(last, kSent);
  // From its last gap on, it again has every one.
  Notify("c", std::to_string(kSent + 1));
  for (bool after_gap = true; last != kSent + 1; after_gap = event == ListenCall::kOverflowGap) {
    event = slow.Next();
    if (event == ListenCall::kOverflowGap) continue;
    ASSERT_TRUE(after_gap ? number(event) > last : number(event) == last + 1) << last;
    last = number(event);
  }
}

TEST_F(ListenTest, APromptReaderGetsAllOfALargeCommitWhateverOthersHoard) {
  constexpr int kSent = 20'000;
  Start({{"PGKEEL_MEMORY_BUDGET", "48MiB"}});
  ListenCall reader(server(), {"even", "odd"});
  ASSERT_EQ(reader.Next(), ListenCall::kListening);
  std::deque<ListenCall> hoarders;
  const StreamOptions narrow{.channel = NarrowChannel(server())};
  for (int i = 0; i < 40; ++i) {
    hoarders.emplace_back(server(), std::vector{absl::StrCat("h", i)}, narrow);
    ASSERT_EQ(hoarders.back().Next(), ListenCall::kListening);
  }
  // Each keeps under 1 MiB, and together they keep all that the budget will grant.
  sql().Exec(
      "SELECT pg_notify('h' || h, rpad(g::text, 7900))"
      " FROM generate_series(1, 130) g, generate_series(0, 39) h");
  ASSERT_TRUE(
      Eventually([&] { return server().Metric("pgkeel_notifications_total") == 5200; }, 3min));
  // Until their windows are full they count as reading, and gRPC fills those only during a call.
  for (int i = 0; i < 100; ++i) {
    server().Health();
    std::this_thread::sleep_for(20ms);
  }

  sql().Exec(
      "SELECT pg_notify((ARRAY['even', 'odd'])[g % 2 + 1], rpad(g::text, 300))"
      " FROM generate_series(1, $1) g",
      {std::to_string(kSent)});

  for (int i = 1; i <= kSent; ++i) {
    ASSERT_THAT(reader.Next(),
                testing::StartsWith(absl::StrCat(i % 2 == 0 ? "even: " : "odd: ", i, " ")));
  }
}

TEST_F(ListenTest, ALargeCommitToManySubscribersLeavesRoomForAQuery) {
  Start();
  std::deque<ListenCall> subscribers;
  for (int i = 0; i < 1000; ++i) subscribers.emplace_back(server(), std::vector<std::string>{"c"});
  for (ListenCall& subscriber : subscribers) ASSERT_EQ(subscriber.Next(), ListenCall::kListening);
  const auto stub = v1::DatabaseService::NewStub(server().NewChannel());
  ASSERT_THAT(Query(*stub, Request("SELECT 1")), Succeeds());

  sql().Exec("SELECT pg_notify('c', g::text) FROM generate_series(1, 40000) g");

  // Processor time is measured, since the time on the clock depends on the machine's load.
  for (int i = 0; i < 5; ++i) {
    const auto before = server().process().CpuTime();
    ASSERT_THAT(Query(*stub, Request("SELECT 1")), Succeeds());
    EXPECT_LT((server().process().CpuTime() - before) / 1ms, 250);
  }
  EXPECT_EQ(subscribers.back().Next(), "c: 1");
}

TEST_F(ListenTest, ChannelNamesAreNeverSql) {
  sql().Exec("CREATE TABLE t ()");
  const std::vector<std::string> names = {"News",
                                          "news",
                                          "*",
                                          "select",
                                          "a; DROP TABLE t",
                                          "a\"; DROP TABLE t; --",
                                          "'); DROP TABLE t; --",
                                          "back\\slash $1 /*",
                                          "two\nlines",
                                          "größe",
                                          std::string(63, '"')};
  ListenCall stays(Start(), {"stays"});
  ASSERT_EQ(stays.Next(), ListenCall::kListening);
  {
    ListenCall subscriber(server(), names);
    ASSERT_EQ(subscriber.Next(), ListenCall::kListening);
    for (const std::string& name : names) {
      Notify(name, "ü " + name);
      EXPECT_EQ(subscriber.Next(), name + ": ü " + name);
    }
  }
  ASSERT_TRUE(Eventually([&] { return server().Metric("pgkeel_subscribers") == 1; }));
  Notify("stays", "yes");
  EXPECT_EQ(stays.Next(), "stays: yes");
  EXPECT_EQ(sql().Scalar("SELECT to_regclass('t')"), "t");
}

TEST_F(ListenTest, BadListsOfChannelsAreRefused) {
  Start();
  std::vector<std::string> most;
  for (int i = 0; i < 1000; ++i) most.push_back(absl::StrCat("c", i));
  std::vector<std::string> too_many = most;
  too_many.emplace_back("one more");
  const std::vector<std::vector<std::string>> lists = {
      {}, {"good", ""}, {std::string(62, 'x') + "ü"}, {std::string("a\0b", 3)}, too_many};

  for (const std::vector<std::string>& channels : lists) {
    const Ending ending = ListenCall(server(), channels, {.deadline = kPatience}).Finish();
    EXPECT_THAT(ending, FailsWith(kInvalidRequest, kNotExecuted));
    EXPECT_THAT(ending.failure.message(), testing::HasSubstr("hannel"));
  }

  EXPECT_EQ(ListenCall(server(), most).Next(), ListenCall::kListening);
  EXPECT_EQ(server().Metric(R"(pgkeel_calls_total{rpc="Listen",code="invalid_request"})"), 5);
}

TEST_F(ListenTest, AQuietSubscriptionOutlastsTheLimitsOfStreams) {
  Start({{"PGKEEL_MAX_STREAM_TIMEOUT", "200ms"}, {"PGKEEL_STREAM_IDLE_TIMEOUT", "200ms"}});
  ListenCall subscriber(server(), {"c"}, {.deadline = kNoDeadline});
  ASSERT_EQ(subscriber.Next(), ListenCall::kListening);

  sql().Exec("SELECT pg_sleep(0.5), pg_notify('c', 'late')");

  EXPECT_EQ(subscriber.Next(), "c: late");
}

}  // namespace
}  // namespace pgkeel::test
