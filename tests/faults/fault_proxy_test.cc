// The fault proxy itself, seen through plain libpq.
#include "tests/support/fault_proxy.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <libpq-fe.h>

#include <array>
#include <future>
#include <optional>
#include <stdexcept>

#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

class FaultProxyTest : public ServerTest {
 protected:
  // How long a test watches for something that must not happen.
  static constexpr auto kWhile = 200ms;

  static auto FailsWith(const char* text) {
    return testing::ThrowsMessage<std::runtime_error>(testing::HasSubstr(text));
  }

  static bool Answered(Sql& session) {
    return PQconsumeInput(session.handle()) == 0 || PQisBusy(session.handle()) == 0;
  }

  static void SendCancel(Sql& session) {
    PGcancel* cancel = PQgetCancel(session.handle());
    std::array<char, 256> error{};
    EXPECT_EQ(PQcancel(cancel, error.data(), error.size()), 1) << error.data();
    PQfreeCancel(cancel);
  }

  // Sends Parse, Bind, Describe, Execute and Sync, and expects the connection to break.
  void InsertAndLoseTheConnection(const FaultRule& rule) {
    sql().Exec("CREATE TABLE t (n int)");
    Sql session(ProxyUrl());
    proxy().Arm(rule);
    EXPECT_THAT([&] { session.Exec("INSERT INTO t VALUES ($1)", {"1"}); }, FailsWith("server"));
    EXPECT_EQ(proxy().Counters().faults, 1);
    EXPECT_TRUE(Eventually([&] { return Backends() == 0; }));
  }
};

TEST_F(FaultProxyTest, CountsRoundTripsAndMessages) {
  Sql session(ProxyUrl() + "&sslmode=prefer");
  proxy().ResetCounters();

  EXPECT_EQ(session.Number("SELECT length($1)", {std::string(1'000'000, 'x')}), 1'000'000);
  EXPECT_EQ(session.Scalar("SELECT repeat('y', 1000000)").size(), 1'000'000);

  EXPECT_EQ(proxy().Count(Direction::kToServer, 'P', "length"), 1);
  EXPECT_EQ(proxy().Count(Direction::kToServer, 'P', "repeat"), 0);
  EXPECT_EQ(proxy().Count(Direction::kToClient, 'Z'), 2);
  EXPECT_EQ(proxy().Counters().round_trips, 2);
}

TEST_F(FaultProxyTest, RefusesResetsAndAcceptsAgain) {
  const std::string url = ProxyUrl();
  Sql session(url);

  proxy().Refuse();
  EXPECT_THAT([&] { return Sql(url); }, FailsWith("refused"));
  EXPECT_EQ(session.Number("SELECT 1"), 1);
  proxy().ResetAll();
  EXPECT_THAT([&] { session.Exec("SELECT 1"); }, FailsWith("server"));
  proxy().Accept();
  EXPECT_EQ(Sql(url).Number("SELECT 1"), 1);
}

TEST_F(FaultProxyTest, RetargetedToADeadPortClosesNewConnections) {
  const ReservedPort dead;
  proxy().Retarget(dead.number());
  EXPECT_THAT([&] { return Sql(ProxyUrl()); }, FailsWith("server closed"));
  EXPECT_TRUE(Eventually([&] { return proxy().OpenConnections() == 0; }));
}

TEST_F(FaultProxyTest, FreezeHoldsDataAndClosesUntilThaw) {
  Sql asking(ProxyUrl());
  std::optional<Sql> leaving(ProxyUrl());
  proxy().Freeze();
  PQsendQuery(asking.handle(), "SELECT 1");
  leaving.reset();
  EXPECT_FALSE(Eventually([&] { return Answered(asking) || Backends() < 2; }, kWhile));

  proxy().ThawNew();
  EXPECT_EQ(Sql(ProxyUrl()).Number("SELECT 1"), 1);
  EXPECT_FALSE(Answered(asking));

  proxy().Thaw();
  EXPECT_TRUE(Eventually([&] { return Answered(asking) && Backends() == 1; }));
}

TEST_F(FaultProxyTest, DelaysEachDirection) {
  Sql session(ProxyUrl());
  proxy().Delay(Direction::kToServer, 50ms);
  proxy().Delay(Direction::kToClient, 70ms);
  const auto start = std::chrono::steady_clock::now();
  session.Exec("SELECT 1");
  EXPECT_GE(std::chrono::steady_clock::now() - start, 120ms);
}

TEST_F(FaultProxyTest, DelayedCancelKeepsItsSenderWaiting) {
  Sql session(ProxyUrl());
  proxy().DelayCancels(150ms);
  PQsendQuery(session.handle(), "SELECT pg_sleep(60)");
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));

  const auto start = std::chrono::steady_clock::now();
  SendCancel(session);

  EXPECT_GE(std::chrono::steady_clock::now() - start, 150ms);
  EXPECT_EQ(proxy().Counters().cancel_requests, 1);
  EXPECT_TRUE(Eventually([&] { return Answered(session); }));
}

TEST_F(FaultProxyTest, FrozenCancelHoldsUpNothingElse) {
  Sql session(ProxyUrl());
  proxy().FreezeCancels();
  auto cancel = std::async(std::launch::async, [&] { SendCancel(session); });

  EXPECT_TRUE(Eventually([&] { return proxy().Counters().cancel_requests == 1; }));
  EXPECT_EQ(Sql(ProxyUrl()).Number("SELECT 1"), 1);
  EXPECT_EQ(cancel.wait_for(kWhile), std::future_status::timeout);
  proxy().Thaw();
}

TEST_F(FaultProxyTest, CutBeforeSyncCommitsNothing) {
  InsertAndLoseTheConnection({.type = 'S', .fault = Fault::kCutBefore});
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 0);
}

TEST_F(FaultProxyTest, CutAfterSyncCommits) {
  InsertAndLoseTheConnection({.type = 'S', .fault = Fault::kCutAfter});
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 1);
}

TEST_F(FaultProxyTest, LostReplyCommits) {
  InsertAndLoseTheConnection({.type = 'P', .containing = "INSERT", .fault = Fault::kLoseReply});
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 1);
}

TEST_F(FaultProxyTest, RuleFreezesAtTheNthMatchOnly) {
  Sql session(ProxyUrl());
  proxy().Arm({.direction = Direction::kToClient,
               .type = 'D',
               .containing = "marked",
               .nth = 2,
               .fault = Fault::kFreezeBefore});
  session.Exec("SELECT 'marked'; SELECT 'other'");
  PQsendQuery(session.handle(), "SELECT 'marked'");

  EXPECT_TRUE(Eventually([&] { return proxy().Counters().faults == 1; }));
  EXPECT_FALSE(Eventually([&] { return Answered(session); }, kWhile));
  proxy().Thaw();
  EXPECT_EQ(session.Scalar("SELECT 'marked'"), "marked");
}

TEST_F(FaultProxyTest, StalledReaderStallsTheServerUntilItLeaves) {
  std::optional<Sql> session(ProxyUrl());
  PQsendQuery(session->handle(), "SELECT repeat('x', 1000000) FROM generate_series(1, 5000)");

  EXPECT_TRUE(Eventually([&] { return proxy().Count(Direction::kToClient, 'D') > 0; }));
  EXPECT_FALSE(Eventually([&] { return proxy().Count(Direction::kToClient, 'D') > 50; }, 500ms));
  session.reset();
  EXPECT_TRUE(Eventually([&] { return Backends() == 0 && proxy().OpenConnections() == 0; }));
}

}  // namespace
}  // namespace pgkeel::test
