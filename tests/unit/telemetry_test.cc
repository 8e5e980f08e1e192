// Health's figures and the log's rate limit, with time passed in.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>

#include "server/telemetry/repeat_limiter.h"
#include "server/telemetry/reports.h"
#include "text/duration.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr TimePoint kNow = TimePoint() + 1000h;

TEST(ReportsTest, UptimeCoversTheLastHourOrTheTimeSinceTheStart) {
  Snapshot snapshot;
  snapshot.health.started = kNow - 5h;
  snapshot.health.outages = {{kNow - 2h, kNow - 54min}, {.start = kNow - 9min}};
  EXPECT_DOUBLE_EQ(ReportHealth(snapshot, {.monotonic = kNow}).uptime_percent_1h(), 75);

  snapshot.health.started = kNow - 18min;
  snapshot.health.outages.pop_front();
  EXPECT_DOUBLE_EQ(ReportHealth(snapshot, {.monotonic = kNow}).uptime_percent_1h(), 50);
}

TEST(ReportsTest, LatencyAndRecentFailuresComeFromTheirWindows) {
  Snapshot snapshot;
  for (int i = 100; i >= 1; --i) snapshot.health.ping_latencies.emplace_back(i * 1s);
  snapshot.health.failure_expiries = {kNow - 1s, kNow + 1s};

  const v1::HealthResponse health = ReportHealth(snapshot, {.monotonic = kNow});

  EXPECT_EQ(health.latency().seconds(), 1);
  EXPECT_EQ(health.latency_p95().seconds(), 95);
  EXPECT_EQ(health.recent_failures(), 1U);
}

TEST(RepeatLimiterTest, DropsRepeatsAndSaysHowMany) {
  RepeatLimiter limiter;
  int written = 0;
  for (int i = 0; i < 100; ++i) written += limiter.Admit("event", "same", kNow) ? 1 : 0;

  EXPECT_EQ(written, 5);
  EXPECT_EQ(limiter.Admit("other", "same", kNow), 0U);
  EXPECT_EQ(limiter.Admit("event", "same", kNow + 10s), 95U);
}

TEST(RepeatLimiterTest, BoundsAnEventWhoseMessagesAllDiffer) {
  RepeatLimiter limiter;
  int written = 0;
  for (int i = 0; i < 2000; ++i) written += limiter.Admit("event", std::to_string(i), kNow) ? 1 : 0;
  EXPECT_EQ(written, 500);
}

TEST(TextTest, ClippingKeepsCharactersWhole) {
  EXPECT_EQ(ClipUtf8("€€€", 9), "€€€");
  EXPECT_EQ(ClipUtf8("€€€", 8), "€...");
  EXPECT_EQ(ClipUtf8("a\xff", 8), "a\xEF\xBF\xBD");
  EXPECT_EQ(Printable("é\n\x1b[2J\xff"), "é\\n\\x1b[2J\\xff");
}

TEST(TextTest, DurationsAreSecondsOrHaveAUnit) {
  EXPECT_EQ(ParseDuration("0.25"), 250ms);
  EXPECT_EQ(ParseDuration("250 ms"), 250ms);
  EXPECT_EQ(ParseDuration("1h30m"), 90min);
  EXPECT_EQ(ParseDuration("7d"), 168h);
  for (const char* bad : {"", "-1", "inf", "1 0", "1,5", "5x", "d", "1h2d", "99999999h"}) {
    EXPECT_EQ(ParseDuration(bad), std::nullopt) << bad;
  }
}

}  // namespace
}  // namespace pgkeel
