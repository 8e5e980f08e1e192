// pgkeel listen.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <nlohmann/json.hpp>
#include <string>
#include <vector>

#include "absl/strings/match.h"
#include "absl/strings/str_split.h"
#include "tests/client/command_fixture.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class ListenCommandTest : public CommandTest {
 protected:
  static bool Says(const Process& run, const std::string& text) {
    return Eventually([&] { return absl::StrContains(run.Out() + run.Err(), text); });
  }
};

TEST_F(ListenCommandTest, TextIsOneSafeLineForEachNotification) {
  Process run(Command({"listen", "a", "B"}), Options());
  ASSERT_TRUE(Says(run, "Listening on 2 channels."));
  sql().Exec(R"(NOTIFY a, E'x\n(GAP\x1b[2J'; NOTIFY b, 'other'; NOTIFY "B", 'last')");
  ASSERT_TRUE(Says(run, "last"));
  run.Signal(SIGTERM);
  EXPECT_EQ(run.Wait(), 0);
  EXPECT_EQ(run.Out(), "a\tx\\n(GAP\\x1b[2J\nB\tlast\n");
}

TEST_F(ListenCommandTest, ARestartShowsAsAGapInBothFormats) {
  const ReservedPort port;
  const Variables listen = {{"PGKEEL_LISTEN", "127.0.0.1:" + std::to_string(port.number())}};
  Use(Start(listen));
  Process json(Command({"listen", "a", "--format", "json", "--count", "2"}), Options());
  Process text(Command({"listen", "a", "--count", "1"}), Options());
  ASSERT_TRUE(Says(json, "listening") && Says(text, "Listening"));
  server().Signal(SIGTERM);
  EXPECT_TRUE(Says(text, "trying again"));
  Start(listen);
  ASSERT_TRUE(Says(json, "gap"));
  EXPECT_EQ(text.Wait(), 0);
  sql().Exec(R"(NOTIFY a, E'"é"\n')");
  EXPECT_EQ(json.Wait(), 0);

  EXPECT_THAT(text.Out(), testing::StartsWith("(GAP: "));
  const std::vector<std::string> lines = absl::StrSplit(json.Out(), '\n', absl::SkipEmpty());
  ASSERT_EQ(lines.size(), 3);
  EXPECT_EQ(nlohmann::json::parse(lines[0])["event"], "listening");
  EXPECT_EQ(nlohmann::json::parse(lines[1])["cause"], "resubscribed");
  EXPECT_EQ(nlohmann::json::parse(lines[2])["payload"], "\"é\"\n");
}

TEST_F(ListenCommandTest, TheTimeoutIsAFailureOnlyWhenSomethingWasAwaited) {
  EXPECT_EQ(Pgkeel({"listen", "a", "--timeout", "2"}).exit_code, 0);
  EXPECT_EQ(Pgkeel({"listen", "a", "--timeout", "300ms", "--count", "1"}).exit_code, 4);
  const Finished refused = Pgkeel({"listen", std::string(64, 'a')});
  EXPECT_EQ(refused.exit_code, 2);
  EXPECT_THAT(refused.err, HasSubstr("63"));
}

}  // namespace
}  // namespace pgkeel::test
