#include "server/notifications/subscription.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>
#include <vector>

namespace pgkeel {
namespace {

TEST(SubscriptionRulesTest, EveryLossAfterANotificationHasItsGap) {
  Loop loop;
  SharedStats stats;
  Reservation memory;
  ChannelLog log(memory);
  Call call(loop, {}, Clock::now(), std::nullopt);
  Subscription subscription({"shared"}, call, stats);
  v1::ListenResponse notification;
  notification.mutable_notification()->set_channel("shared");
  subscription.Join(log);
  subscription.Activate();

  subscription.Interrupt(0, "lost");
  // Another subscriber has the new connection listen, and it is lost before this one's turn.
  log.Append(1, notification.SerializeAsString());
  subscription.Interrupt(1, "lost again");
  subscription.Interrupt(1, "refused");
  subscription.Activate();
  log.Append(2, notification.SerializeAsString());

  std::vector<std::string> events;
  while (const std::optional<std::string> encoded = subscription.Take()) {
    v1::ListenResponse response;
    ASSERT_TRUE(response.ParseFromString(*encoded));
    events.emplace_back(response.has_gap() ? "gap" : response.has_listening() ? "start" : "news");
  }
  EXPECT_THAT(events, testing::ElementsAre("start", "gap", "news", "gap", "news"));
  subscription.End(std::nullopt);
}

}  // namespace
}  // namespace pgkeel
