// Configuration as the real binary takes it.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <filesystem>
#include <string>

#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::HasSubstr;
using testing::Not;

using ConfigurationTest = ServerTest;

// As Windows PowerShell's `>` saves ASCII text.
std::string AsUtf16(const std::string& ascii) {
  std::string bytes = "\xFF\xFE";
  for (const char c : ascii) bytes += {c, '\0'};
  return bytes;
}

TEST_F(ConfigurationTest, FilesSavedOnWindowsWork) {
  const std::string role = cluster().CreateRole("hunter 2");
  const TempDir folder;
  const std::string password_file = folder.Write("password", "\uFEFFhunter 2\r\n");
  const std::string env_file = folder.Write(
      ".env",
      AsUtf16("# shop\r\nexport DATABASE_URL=\"" +
              cluster().Url({.user = "", .database = database()}) + "\"\r\nPGUSER=" + role +
              "\r\nPGKEEL_PASSWORD_FILE=" + password_file + "\r\nPOOL_MAX_SIZE='7' # few\r\n"));

  const Server started({}, {.arguments = {"--env-file", env_file}});

  EXPECT_EQ(Query(started, "SELECT current_user").Text(), role);
  EXPECT_EQ(started.Stats().pool().max_connections(), 7U);
  EXPECT_THAT(started.Log() + started.Metrics(), Not(HasSubstr("hunter")));
}

TEST_F(ConfigurationTest, BadSettingsStopTheStartAndAreAllNamed) {
  const Finished finished = RunServerToEnd({{"DATABASE_URL", Url() + "&password=hunter&hunter"},
                                            {"POOL_MIN_SIZE", "15"},
                                            {"POOL_TIMEOUT", "soon"}});

  EXPECT_NE(finished.exit_code, 0);
  EXPECT_THAT(finished.out + finished.err,
              AllOf(HasSubstr("DATABASE_URL"), HasSubstr("POOL_MIN_SIZE (15) exceeds"),
                    HasSubstr("POOL_TIMEOUT (soon)"), Not(HasSubstr("hunter"))));
}

TEST_F(ConfigurationTest, MisspeltVariableIsLoggedAndTheServerStarts) {
  Start({{"POOL_MAXSIZE", "3"}});

  EXPECT_THAT(server().Log(), HasSubstr("did you mean POOL_MAX_SIZE?"));
  EXPECT_EQ(Query(server(), "SELECT 1").Text(), "1");
}

TEST_F(ConfigurationTest, TheCommandsTokenFileIsNotSilentlyTakenForTheServers) {
  const TempDir folder;
  const std::string file = folder.Write(".env", "PGKEEL_TOKEN_FILE=tokens\nMAX_POOL_SIZE=5\n");

  Start({}, {.arguments = {"--env-file", file}});

  EXPECT_THAT(server().Log(), AllOf(HasSubstr("did you mean PGKEEL_TOKENS_FILE?"),
                                    HasSubstr("did you mean POOL_MAX_SIZE?")));
}

TEST_F(ConfigurationTest, PostgresUnitsAreTakenAndItsMillisecondsAreQuestioned) {
  Start({{"PGKEEL_LOCK_TIMEOUT", "5min"}, {"PGKEEL_IDLE_IN_TRANSACTION_TIMEOUT", "5000"}});

  EXPECT_EQ(Query(server(), "SHOW lock_timeout").Text(), "5min");
  EXPECT_EQ(Query(server(), "SHOW idle_in_transaction_session_timeout").Text(), "5000s");
  EXPECT_THAT(server().Log(), HasSubstr("a bare number is seconds; write 5000ms"));
}

TEST_F(ConfigurationTest, FilesInTheHomeFolderAndAQuotedTokenWork) {
  const std::string role = cluster().CreateRole("hunter2");
  const TempDir home;
  home.Write("tokens", "shop:\"s3cret\"\n");
  home.Write(".env", "PGKEEL_TOKENS_FILE=$HOME/tokens\n");
  std::filesystem::permissions(home.Write("pgpass", "*:*:*:*:hunter2\n"),
                               std::filesystem::perms::owner_read);

  Start({{"DATABASE_URL", cluster().Url({.user = role, .database = database()})},
         {"HOME", home.path()},
         {"PGPASSFILE", "~/pgpass"}},
        {.arguments = {"--env-file=~/.env"}});

  for (const std::string token : {"s3cret", "\"s3cret\"", "other"}) {
    grpc::ClientContext context;
    SetDeadline(context, kPatience);
    context.AddMetadata("authorization", "Bearer " + token);
    EXPECT_EQ(Query(server(), Request("SELECT 1"), context).ok(), token != "other") << token;
  }
}

TEST_F(ConfigurationTest, LeakDetectionThatIsOffReportsNothingWhateverACallAsks) {
  v1::QueryRequest strict = Request("SELECT pg_sleep(0.3)");
  Set(strict.mutable_options()->mutable_leak_detection_timeout(), 20ms);
  for (const bool on : {true, false}) {
    Start({{"POOL_ENABLE_LEAK_DETECTION", on ? "true" : "false"},
           {"POOL_LEAK_DETECTION_TIMEOUT", "20ms"}});

    ASSERT_THAT(Query(server(), Request("SELECT pg_sleep(0.3)"), kNoDeadline), Succeeds());
    ASSERT_THAT(Query(server(), strict), Succeeds());

    EXPECT_EQ(server().Stats().leaks() >= 2, on);
    if (on) continue;
    EXPECT_EQ(server().Stats().leaks(), 0U);
    EXPECT_THAT(server().Log(), Not(HasSubstr("possible_leak")));
  }
}

}  // namespace
}  // namespace pgkeel::test
