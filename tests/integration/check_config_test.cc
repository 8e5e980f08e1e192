// pgkeel-server --check-config.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <filesystem>
#include <string>

#include "tests/support/certificates.h"
#include "tests/support/loopback.h"
#include "tests/support/server.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::HasSubstr;
using testing::Not;

class CheckConfigTest : public testing::Test {
 protected:
  Finished Check(Variables environment, std::vector<std::string> arguments = {}) {
    environment.emplace("DATABASE_URL", "postgresql://app@" + address_ + "/shop");
    arguments.emplace_back("--check-config");
    return RunServerToEnd(environment, arguments);
  }

  TempDir folder_;
  ReservedPort port_;
  std::string address_ = "127.0.0.1:" + std::to_string(port_.number());
};

TEST_F(CheckConfigTest, PrintsEachValueAndItsSource) {
  const std::string file = folder_.Write(
      "env", "POOL_MIN_SIZE=3\nPOOL_MAX_SIZE=4\nPOOL_TIMEOUT=1\nPGUSER=me\nMAX_POOL_WAITERS=1");

  const Finished run =
      Check({{"POOL_MAX_SIZE", "5"}, {"POOL_TIMEOUT", ""}, {"PGKEEL_SEARCH_PATH", "a\x1b[2J"}},
            {"--env-file", file, "--lock-timeout=5min"});

  EXPECT_EQ(run.exit_code, 0) << run;
  for (const std::string& line : std::vector<std::string>{
           "POOL_MIN_SIZE +3 +file " + file, "POOL_MAX_SIZE +5 +environment",
           "PGKEEL_LOCK_TIMEOUT +5m +flag", "POOL_MAX_WAITERS +1000 +default",
           R"(POOL_TIMEOUT +30s +default \(empty in environment\))",
           R"(PGKEEL_TOKENS_FILE +\(not set\) +default)", "PGUSER +me +file " + file,
           "DATABASE_URL +dbname=shop host=127.0.0.1 port=[0-9]+ user=app +environment"}) {
    EXPECT_THAT(run.out, ContainsRegex("\n" + line + "\n"));
  }
  EXPECT_THAT(run.out, AllOf(HasSubstr("a\\x1b[2J"), Not(HasSubstr("\x1b"))));
  EXPECT_THAT(run.err, AllOf(HasSubstr("is valid"), HasSubstr("did you mean POOL_MAX_WAITERS?")));
}

TEST_F(CheckConfigTest, TouchesNeitherTheDatabaseNorThePortsNorTheSpool) {
  const Descriptor taken = ListenOn(port_.number());
  ASSERT_TRUE(taken);
  const Identity identity = Authority().Issue("server");

  const Finished run = Check({{"PGKEEL_LISTEN", address_},
                              {"PGKEEL_SPOOL_DIR", folder_.Path("new/spool")},
                              {"PGKEEL_TOKENS_FILE", folder_.Write("tokens", "shop:hunter2")},
                              {"PGKEEL_PASSWORD_FILE", folder_.Write("password", "hunter2")},
                              {"PGKEEL_TLS_CERT_FILE", folder_.Write("cert", identity.certificate)},
                              {"PGKEEL_TLS_KEY_FILE", folder_.Write("key", identity.key)}});

  EXPECT_EQ(run.exit_code, 0) << run;
  EXPECT_THAT(run.out, AllOf(HasSubstr(folder_.Path("tokens")), Not(HasSubstr("hunter"))));
  EXPECT_FALSE(AcceptFrom(taken));
  EXPECT_FALSE(std::filesystem::exists(folder_.Path("new")));
}

TEST_F(CheckConfigTest, ListsBadValuesAndBadFilesTogether) {
  const Authority authority;
  const Finished run =
      Check({{"POOL_TIMEOUT", "soon"},
             {"PGKEEL_SPOOL_DIR", folder_.Write("file", "") + "/spool"},
             {"PGKEEL_TOKENS_FILE", folder_.Write("tokens", "hunter2")},
             {"PGKEEL_PASSWORD_FILE", folder_.Write("password", "")},
             {"PGKEEL_TLS_CERT_FILE", folder_.Write("cert", authority.Issue("a").certificate)},
             {"PGKEEL_TLS_KEY_FILE", folder_.Write("key", authority.Issue("b").key)}});

  EXPECT_EQ(run.exit_code, 2);
  EXPECT_THAT(run.out, ContainsRegex(R"(POOL_TIMEOUT +\(not valid\) +environment)"));
  EXPECT_THAT(run.err, AllOf(HasSubstr("POOL_TIMEOUT (soon)"), HasSubstr("Not a directory"),
                             HasSubstr("PGKEEL_TOKENS_FILE: line 1"), HasSubstr("is empty"),
                             HasSubstr("is not the key of"), Not(HasSubstr("hunter"))));
}

TEST_F(CheckConfigTest, HidesSecretsWhereverTheyWerePut) {
  const std::string url = "postgresql://app:hunter2@db/shop";
  for (const Variables& environment : std::vector<Variables>{
           {{"DATABASE_URL", url}},
           {{"DATABASE_URL", "postgresql://db/shop?password=hunter2&sslpassword=hunter2"}},
           {{"DATABASE_URL", "host=db options='-c app.key=hunter2' sslkey=hunter2"}},
           {{"DATABASE_URL", "postgresql://app:hunter@2@db/shop"}},
           {{"PGPASSWORD", "hunter2"}, {"PGPASSFILE", "hunter2"}, {"PGDATABASE", url}},
           {{"PGKEEL_PASSWORD_FILE", "$hunter2"}},
           {{"PGKEEL_TOKENS_FILE", "shop:hunter2"}, {"PGKEEL_TOKEN", "hunter2"}},
           {{"PGKEEL_TLS_CERT_FILE", "~hunter2"}, {"PGKEEL_TLS_KEY_FILE", "--KEY--\nhunter/2\n"}},
           {{"PGKEEL_SPOOL_DIR", url}, {"PGKEEL_SEARCH_PATH", "host=db password = hunter2"}}}) {
    const Finished run = Check(environment);
    EXPECT_THAT(run.out, ContainsRegex(R"(\((hidden|not valid))"));
    EXPECT_THAT(run.out + run.err, Not(HasSubstr("hunter")));
  }
}

}  // namespace
}  // namespace pgkeel::test
