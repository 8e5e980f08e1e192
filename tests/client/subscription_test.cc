// The library's Listen against the real server and PostgreSQL.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <future>
#include <stop_token>
#include <string>

#include "tests/client/client_fixture.h"

namespace pgkeel::test {
namespace {

class SubscriptionTest : public RestartTest {
 protected:
  // "channel:payload", a gap's cause, "nothing", or a failure's code and outcome.
  static std::string Event(Subscription& subscription, std::chrono::nanoseconds wait = kPatience) {
    const Expected<v1::ListenResponse> event = subscription.Next(wait);
    if (!event.ok()) return Fate(event);
    if (event->has_gap()) return v1::Gap::Cause_Name(event->gap().cause());
    if (!event->has_notification()) return "nothing";
    return event->notification().channel() + ":" + event->notification().payload();
  }
};

TEST_F(SubscriptionTest, NotificationsComeInOrderAfterAnySilence) {
  const Client client({.address = Start().address(), .max_silence = 100ms});
  Subscription subscription = *client.Listen({"a", "B c"}, {.timeout = 2s});
  EXPECT_EQ(Event(subscription, 0s), "nothing");
  EXPECT_EQ(Event(subscription, 2200ms), "nothing");
  sql().Exec(R"(NOTIFY a, '1'; NOTIFY other, '2'; NOTIFY "B c", '3')");
  EXPECT_EQ(Event(subscription), "a:1");
  EXPECT_EQ(Event(subscription), "B c:3");
}

TEST_F(SubscriptionTest, ItSubscribesAgainAfterADrainOrACrashAndReportsAGap) {
  Subscription subscription = *ConnectAtAddress().Listen({"a"});
  for (const int signal : {SIGTERM, SIGKILL}) {
    EndServer(signal);
    EXPECT_EQ(Event(subscription, 200ms), "nothing");
    EXPECT_TRUE(subscription.interruption().has_value());
    StartAtAddress();
    EXPECT_EQ(Event(subscription), "CAUSE_RESUBSCRIBED");
    EXPECT_FALSE(subscription.interruption().has_value());
    sql().Exec("NOTIFY a, 'again'");
    EXPECT_EQ(Event(subscription), "a:again");
  }
}

TEST_F(SubscriptionTest, TheServicesOwnGapIsPassedOn) {
  Subscription subscription = *Connect().Listen({"a"});
  TerminateBackends();
  EXPECT_EQ(Event(subscription), "CAUSE_CONNECTION_LOST");
}

TEST_F(SubscriptionTest, ShortWaitsStillNoticeAFrozenService) {
  const Client client(
      {.address = Start().address(), .connect_timeout = 500ms, .liveness_interval = 300ms});
  Subscription subscription = *client.Listen({"a"});
  server().Signal(SIGSTOP);
  EXPECT_TRUE(Eventually([&] {
    return Event(subscription, 20ms) == "nothing" && subscription.interruption().has_value();
  }));
  server().Signal(SIGCONT);
  EXPECT_EQ(Event(subscription), "CAUSE_RESUBSCRIBED");
}

TEST_F(SubscriptionTest, AStopOrARefusalIsFinal) {
  const Client client = ConnectAtAddress();
  EXPECT_EQ(Fate(client.Listen({})), "invalid_request not_executed");
  EXPECT_EQ(Fate(client.Listen({"\xff"})), "invalid_request not_executed");

  std::stop_source stop;
  Subscription stopped = *client.Listen({"a"}, {.stop = stop.get_token()});
  auto waiting = std::async(std::launch::async, [&] { return Fate(stopped.Next()); });
  stop.request_stop();
  EXPECT_EQ(waiting.get(), "cancelled not_executed");

  Subscription refused = *client.Listen({"a"});
  const TempDir folder;
  EndServer(SIGTERM);
  StartAtAddress({{"PGKEEL_TOKENS_FILE", folder.Write("tokens", "shop:s3cret")}});
  EXPECT_EQ(Event(refused), "unauthenticated not_executed");
  EXPECT_EQ(Event(refused), "unauthenticated not_executed");
}

}  // namespace
}  // namespace pgkeel::test
