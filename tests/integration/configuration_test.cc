// Configuration as the real binary takes it.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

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

}  // namespace
}  // namespace pgkeel::test
