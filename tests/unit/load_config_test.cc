#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <pwd.h>

#include <map>
#include <set>
#include <string>
#include <vector>

#include "server/config/load.h"
#include "server/config/settings.h"
#include "tests/support/paths.h"
#include "tests/support/temp_dir.h"

namespace pgkeel {
namespace {

using testing::AllOf;
using testing::Each;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;
using testing::Pair;
using testing::StartsWith;
using testing::UnorderedElementsAre;

LoadedConfig LoadWithUrl(Environment environment, const std::vector<std::string>& arguments = {}) {
  environment.emplace("DATABASE_URL", "postgresql://db/shop");
  return LoadConfig(arguments, environment);
}

TEST(LoadConfigTest, UrlAloneIsEnough) {
  const LoadedConfig loaded = LoadWithUrl({{"PATH", "/bin"}});
  EXPECT_THAT(loaded.problems, IsEmpty());
  EXPECT_THAT(loaded.warnings, IsEmpty());
  EXPECT_THAT(loaded.config.database.parameters,
              ElementsAre(Pair("dbname", "shop"), Pair("host", "db")));
}

TEST(LoadConfigTest, FlagsBeatTheEnvironmentWhichBeatsTheFile) {
  const test::TempDir folder;
  const std::string file = folder.Write(
      ".env", "\uFEFFPOOL_MIN_SIZE=3\r\nPOOL_MAX_SIZE=30\r\nexport POOL_MAX_WAITERS='300'\r\n");

  const PoolConfig pool = LoadWithUrl({{"POOL_MAX_SIZE", "40"}, {"POOL_MAX_WAITERS", "400"}},
                                      {"--pool-max-waiters", "500", "--env-file", file})
                              .config.pool;

  EXPECT_EQ(pool.min_size, 3);
  EXPECT_EQ(pool.max_size, 40);
  EXPECT_EQ(pool.max_waiters, 500);
}

TEST(LoadConfigTest, ReadsEveryKindOfValue) {
  const LoadedConfig loaded =
      LoadWithUrl({{"POOL_TIMEOUT", "0.25"},
                   {"PGKEEL_MAX_TIMEOUT", "5m\n"},
                   {"PGKEEL_MAX_REQUEST_BYTES", "2 MiB"},
                   {"PGKEEL_MAX_RESPONSE_BYTES", "3kb"},
                   {"PGKEEL_LOG_LEVEL", "WARN"},
                   {"PGKEEL_METRICS_LISTEN", "off"}},
                  {"--insecure", "--listen=[::]:80", "--adaptive-timeout=false",
                   "--pool-enable-leak-detection", "No", "--search-path", "app, public"});

  ASSERT_THAT(loaded.problems, IsEmpty());
  const Config& config = loaded.config;
  EXPECT_EQ(config.pool.timeout, 250ms);
  EXPECT_EQ(config.time.max_timeout, 5min);
  EXPECT_EQ(config.limits.max_request_bytes, 2U << 20);
  EXPECT_EQ(config.limits.max_response_bytes, 3000U);
  EXPECT_EQ(config.log.level, LogLevel::kWarning);
  EXPECT_EQ(config.metrics_listen.host, "");
  EXPECT_EQ(config.listen.ToString(), "[::]:80");
  EXPECT_FALSE(config.time.adaptive);
  EXPECT_FALSE(config.pool.enable_leak_detection);
  EXPECT_EQ(config.database.search_path, "app, public");
}

TEST(LoadConfigTest, EmptyValueMeansTheDefault) {
  const LoadedConfig loaded =
      LoadWithUrl({{"POOL_MIN_SIZE", ""}, {"POOL_MAX_SIZE", "50"}, {"POOL_TIMEOUT", "1"}},
                  {"--pool-max-size=", "--pool-timeout", ""});
  EXPECT_THAT(loaded.problems, IsEmpty());
  EXPECT_EQ(loaded.config.pool.min_size, PoolConfig().min_size);
  EXPECT_EQ(loaded.config.pool.max_size, PoolConfig().max_size);
  EXPECT_EQ(loaded.config.pool.timeout, PoolConfig().timeout);
}

TEST(LoadConfigTest, ListsEveryProblemAtOnce) {
  const LoadedConfig loaded = LoadConfig(
      {"--pool-max-sise", "5", "--log-level", "--pool-max-waiters", "-1", "--env-file", "/no/such"},
      {{"POOL_MIN_SIZE", "15"},
       {"POOL_TIMEOUT", "300"},
       {"POOL_MAX_IDLE_TIME", "9"},
       {"PGKEEL_LISTEN", "50051"},
       {"PGKEEL_INSECURE", "maybe"}});

  EXPECT_THAT(
      loaded.problems,
      UnorderedElementsAre(
          HasSubstr("did you mean --pool-max-size?"), "--log-level needs a value",
          "--pool-max-waiters (-1) is not valid; use a whole number from 1 to 1000000",
          StartsWith("--env-file /no/such: No such file"), StartsWith("DATABASE_URL is not set"),
          "POOL_MIN_SIZE (15) exceeds POOL_MAX_SIZE (10); lower the first or raise the second",
          StartsWith("POOL_TIMEOUT (300)"),
          HasSubstr("POOL_MAX_IDLE_TIME (9) is not valid; use a duration from 10s"),
          HasSubstr("use host:port"), HasSubstr("use true or false")));
}

TEST(LoadConfigTest, RefusedValueIsNotAlsoComparedByItsDefault) {
  EXPECT_THAT(LoadWithUrl({{"POOL_MIN_SIZE", "15"}, {"POOL_MAX_SIZE", "101"}}).problems,
              ElementsAre(StartsWith("POOL_MAX_SIZE (101)")));
}

TEST(LoadConfigTest, NumbersAreNeverReadInPart) {
  for (const char* text : {"1.5", "1,000", "10x", "0x10", "1 0", "4294967306"}) {
    EXPECT_THAT(LoadWithUrl({{"POOL_MAX_WAITERS", text}}).problems,
                ElementsAre(HasSubstr("not valid")))
        << text;
  }
  for (const char* text : {"1.5MiB", "MiB", "-1MiB", "16M", "17179869185GiB"}) {
    EXPECT_THAT(LoadWithUrl({{"PGKEEL_MAX_REQUEST_BYTES", text}}).problems,
                ElementsAre(HasSubstr("not valid")))
        << text;
  }
}

TEST(LoadConfigTest, ListeningBeyondLoopbackMustBeAskedFor) {
  for (const char* address : {"127.9.9.9:1", "localhost:0", "[::1]:1"}) {
    EXPECT_THAT(LoadWithUrl({{"PGKEEL_LISTEN", address}}).problems, IsEmpty()) << address;
  }
  for (const char* address : {"0.0.0.0:1", "[::]:1", "192.0.2.1:1", "127.0.0.1.example:1"}) {
    EXPECT_THAT(LoadWithUrl({{"PGKEEL_LISTEN", address}}).problems,
                ElementsAre(HasSubstr("PGKEEL_INSECURE=true")))
        << address;
    EXPECT_THAT(LoadWithUrl({{"PGKEEL_LISTEN", address}}, {"--insecure"}).problems, IsEmpty());
    EXPECT_THAT(LoadWithUrl({{"PGKEEL_METRICS_LISTEN", address}}).problems, IsEmpty());
  }
}

TEST(LoadConfigTest, TwoListenersCannotShareAPort) {
  EXPECT_THAT(LoadWithUrl({{"PGKEEL_LISTEN", "127.0.0.1:9464"}}).problems,
              ElementsAre(HasSubstr("are both")));
  EXPECT_THAT(LoadWithUrl({{"PGKEEL_HEALTH_LISTEN", "127.0.0.1:50051"}}).problems,
              ElementsAre(HasSubstr("PGKEEL_HEALTH_LISTEN are both")));
}

TEST(LoadConfigTest, MisspeltVariableOnlyWarnsWithTheNearestName) {
  const Environment meant = {{"POOL_MAXSIZE", "POOL_MAX_SIZE"},
                             {"PGKEEL_POOL_MIN_SIZE", "POOL_MIN_SIZE"},
                             {"pool_timeout", "POOL_TIMEOUT"},
                             {"PGKEL_LISTEN", "PGKEEL_LISTEN"},
                             {"PGKEEL_CLIENT_CHECK_INTERVALL", "PGKEEL_CLIENT_CHECK_INTERVAL"},
                             {"PGKEEL_DATABASE_URL", "DATABASE_URL"},
                             {"MAX_POOL_SIZE", "POOL_MAX_SIZE"},
                             {"PGKEEL_TIMEOUT_LOCK", "PGKEEL_LOCK_TIMEOUT"},
                             {"SPOOL_DIR", "PGKEEL_SPOOL_DIR"},
                             {"PGKEEL_SPOOL_DIRECTORY", "PGKEEL_SPOOL_DIR"},
                             {"PGKEEL_SSL_CERT", "PGKEEL_TLS_CERT_FILE"},
                             {"PGKEELLISTEN", "PGKEEL_LISTEN"},
                             {"PGKEEL_TOKEN_FILE", "PGKEEL_TOKENS_FILE"}};
  for (const auto& [written, name] : meant) {
    const LoadedConfig loaded = LoadWithUrl({{written, "hunter2"}});
    EXPECT_THAT(loaded.problems, IsEmpty());
    EXPECT_THAT(loaded.warnings,
                ElementsAre(AllOf(StartsWith(written), HasSubstr("mean " + name + "?"),
                                  Not(HasSubstr("hunter")))));
  }
}

TEST(LoadConfigTest, VariablesOfKubernetesAndTheCommandPassQuietly) {
  for (const char* name : {"PGKEEL_PORT", "PGKEEL_SERVICE_HOST", "PGKEEL_SERVICE_PORT_GRPC",
                           "PGKEEL_PORT_50051_TCP_ADDR", "PGKEEL_METRICS_SERVICE_PORT",
                           "PGKEEL_ADDRESS", "PGKEEL_TOKEN", "PGKEEL_CLIENT_CA_FILE"}) {
    const LoadedConfig loaded = LoadWithUrl({{name, "x"}});
    EXPECT_THAT(loaded.problems, IsEmpty());
    EXPECT_THAT(loaded.warnings, IsEmpty());
  }
}

TEST(LoadConfigTest, OtherProgramsVariablesPassQuietly) {
  EXPECT_THAT(LoadWithUrl({{"SSL_CERT_FILE", "x"},
                           {"LOG_LEVEL", "x"},
                           {"LISTEN", "x"},
                           {"DB_URL", "x"},
                           {"PGCONNECT_TIMEOUT", "1"},
                           {"PGDATA", "x"},
                           {"PGKEEL_SERVICE_PORT", "50051"},
                           {"PGKEEL_PORT", "tcp://192.0.2.1:50051"},
                           {"PGKEEL_PORT_50051_TCP_PORT", "50051"},
                           {"PGKEEL_TOKEN_FILE", "token"},
                           {"PGKEEL_TOKENS_FILE", "tokens"}})
                  .warnings,
              IsEmpty());
  const test::TempDir folder;
  const std::string file = folder.Write(
      ".env", "SECRET_KEY=1\nREDIS_URL=1\nDEBUG=1\nPGPASSWORD=1\nPGSSLMODE=require\naHVudGVyMg==");
  EXPECT_THAT(LoadWithUrl({}, {"--env-file", file}).warnings, IsEmpty());
}

TEST(LoadConfigTest, ANameInTheEnvFileNeedOnlyResembleASetting) {
  const Environment meant = {{"MAX_POOL_SIZE", "POOL_MAX_SIZE"},
                             {"DB_POOL_MAX", "POOL_MAX_SIZE"},
                             {"pool.min.size", "POOL_MIN_SIZE"},
                             {"DB_URL", "DATABASE_URL"},
                             {"LOG_LEVEL", "PGKEEL_LOG_LEVEL"},
                             {"LISTEN", "PGKEEL_LISTEN"},
                             {"TOKEN_FILE", "PGKEEL_TOKENS_FILE"},
                             {"SPOOL_PATH", "PGKEEL_SPOOL_DIR"},
                             {"PGKEEL_TOKEN", "PGKEEL_TOKENS_FILE"},
                             {"PGKEEL_CLIENT_CA_FILE", "PGKEEL_TLS_CLIENT_CA_FILE"},
                             {"PGKEEL_ADDRESS", "PGKEEL_LISTEN"},
                             {"PGKEEL_PORT", "PGKEEL_LISTEN"},
                             {"PGKEEL_METRICS_PORT", "PGKEEL_METRICS_LISTEN"},
                             {"PG_PASSWORD", "PGPASSWORD"}};
  const test::TempDir folder;
  for (const auto& [written, name] : meant) {
    const LoadedConfig loaded =
        LoadWithUrl({}, {"--env-file", folder.Write(".env", written + "=5")});
    EXPECT_THAT(loaded.problems, IsEmpty());
    EXPECT_THAT(loaded.warnings, ElementsAre(AllOf(StartsWith(written + " in " + folder.path()),
                                                   HasSubstr("mean " + name + "?"))));
  }
}

TEST(LoadConfigTest, AMisspeltFlagMayBeOneThatIsNoSetting) {
  const Environment meant = {{"--config-check", "--check-config"},
                             {"--check", "--check-config"},
                             {"--envfile", "--env-file"},
                             {"--max-pool-size", "--pool-max-size"}};
  for (const auto& [written, flag] : meant) {
    EXPECT_THAT(LoadWithUrl({}, {written}).problems, ElementsAre(HasSubstr("mean " + flag + "?")));
  }
}

TEST(LoadConfigTest, TheHomeFolderIsExpandedInEveryPath) {
  const test::TempDir home;
  const std::string file = home.Write("f", "default:");
  for (const std::string path : {"~/f", "$HOME/f", "${HOME}/f", "\"~/f\""}) {
    Environment environment = {{"HOME", home.path() + "/"},
                               {"PGSSLKEY", path},
                               {"DATABASE_URL", "host=db sslrootcert=" + path}};
    Config unused;
    for (const Setting& setting : BindSettings(unused)) {
      if (setting.name.ends_with("_FILE") || setting.name.ends_with("_DIR")) {
        environment[setting.name] = path;
      }
    }
    LoadedConfig loaded = LoadConfig({}, environment);

    EXPECT_THAT(loaded.problems, IsEmpty());
    EXPECT_THAT(loaded.warnings, IsEmpty());
    for (const Setting& setting : BindSettings(loaded.config)) {
      if (setting.required || !environment.contains(setting.name)) continue;
      EXPECT_EQ(setting.field.show(), file) << setting.name;
    }
    EXPECT_EQ(loaded.config.database.parameters["sslrootcert"], file);
    EXPECT_THAT(loaded.libpq_variables, ElementsAre(Pair("PGSSLKEY", file)));
  }
}

TEST(LoadConfigTest, AnAccountsHomeFolderNeedsNoVariable) {
  const passwd* root = getpwuid(0);  // NOLINT(concurrency-mt-unsafe)
  ASSERT_NE(root, nullptr);
  const std::string expected = std::string(root->pw_dir) + "/spool";
  EXPECT_EQ(LoadWithUrl({{"PGKEEL_SPOOL_DIR", "~root/spool"}}).config.writes.spool_dir, expected);
}

TEST(LoadConfigTest, WhatIsNotExpandedInAPathIsPointedOut) {
  for (const char* path : {"$HOMEDIR/a", "${STATE}/a", "/var/$USER/a", "~no-such-user/a"}) {
    const LoadedConfig loaded = LoadWithUrl({{"PGKEEL_SPOOL_DIR", path}, {"HOME", "/home/a"}});
    EXPECT_EQ(loaded.config.writes.spool_dir, path);
    EXPECT_THAT(loaded.warnings, ElementsAre(HasSubstr("taken as it stands"))) << path;
  }
}

TEST(LoadConfigTest, DurationsTakePostgresUnitsAndTheirLongNames) {
  const std::map<std::string, Duration> durations = {
      {"5min", 5min}, {"5 min", 5min}, {"5 Minutes", 5min}, {"1500us", 1500us},
      {"30sec", 30s}, {"30S", 30s},    {"1h 30min", 90min}, {"2hrs", 2h},
      {"1 day", 24h}, {"0.5d6h", 18h}, {"'5min'", 5min}};
  for (const auto& [text, duration] : durations) {
    const LoadedConfig loaded = LoadWithUrl({{"PGKEEL_LOCK_TIMEOUT", text}});
    EXPECT_THAT(loaded.problems, IsEmpty());
    EXPECT_EQ(loaded.config.database.lock_timeout, duration) << text;
  }
  for (const char* text : {"5M", "5mon", "min", "0d30", "1d-1h", "5mss", "300000"}) {
    EXPECT_THAT(LoadWithUrl({{"PGKEEL_LOCK_TIMEOUT", text}}).problems,
                ElementsAre(HasSubstr("ms, s, min, h and d; a bare number is seconds")))
        << text;
  }
  EXPECT_THAT(LoadWithUrl({{"PGKEEL_SPOOL_MAX_BYTES", "1G"}}).problems,
              ElementsAre(HasSubstr("MiB, GiB")));
  EXPECT_EQ(LoadWithUrl({{"PGKEEL_SPOOL_MAX_BYTES", "1TiB"}}).config.writes.spool_max_bytes,
            1ULL << 40);
}

TEST(LoadConfigTest, ABareNumberFarFromTheDefaultWarnsThatItIsSeconds) {
  const Environment doubtful = {{"PGKEEL_LOCK_TIMEOUT", "500"},
                                {"PGKEEL_MAX_TIMEOUT", "1000"},
                                {"PGKEEL_CLIENT_CHECK_INTERVAL", "250"},
                                {"PGKEEL_KEY_RETENTION", "7"}};
  for (const auto& [name, text] : doubtful) {
    EXPECT_THAT(LoadWithUrl({{name, text}}).warnings,
                ElementsAre(AllOf(StartsWith(name), HasSubstr("a bare number is seconds"))));
    EXPECT_THAT(LoadWithUrl({{name, text + "s"}}).warnings, IsEmpty());
  }
  EXPECT_THAT(LoadWithUrl({{"PGKEEL_LOCK_TIMEOUT", "30"},
                           {"PGKEEL_MAX_TIMEOUT", "600"},
                           {"POOL_MAX_CONNECTION_LIFETIME", "3600"},
                           {"PGKEEL_KEY_RETENTION", "2592000"},
                           {"PGKEEL_MAX_CONNECTION_AGE", "0"}})
                  .warnings,
              IsEmpty());
}

TEST(LoadConfigTest, QuotesThatNoShellRemovedAreDroppedExceptFromText) {
  const LoadedConfig loaded = LoadWithUrl({{"DATABASE_URL", "\"postgresql://db/shop\""},
                                           {"POOL_MAX_SIZE", "'7'"},
                                           {"PGKEEL_SEARCH_PATH", "\"$user\""}});
  EXPECT_THAT(loaded.problems, IsEmpty());
  EXPECT_EQ(loaded.config.pool.max_size, 7);
  EXPECT_EQ(loaded.config.database.search_path, "\"$user\"");
}

TEST(LoadConfigTest, LibpqVariablesOfTheFileYieldToTheEnvironment) {
  const test::TempDir folder;
  const std::string file =
      folder.Write(".env", "PGUSER=a\nPGPASSWORD=b\nPGKEEL_INSECURE=1\nOTHER=c");
  EXPECT_THAT(LoadWithUrl({{"PGUSER", "z"}}, {"--env-file", file}).libpq_variables,
              ElementsAre(Pair("PGPASSWORD", "b")));
}

TEST(LoadConfigTest, ASettingInsideAnotherVariablesValueGetsAWarning) {
  const test::TempDir folder;
  const auto warnings = [&](const std::string& text) {
    return LoadWithUrl({}, {"--env-file", folder.Write(".env", text)}).warnings;
  };
  for (const std::string line :
       {"Environment=POOL_MAX_SIZE=20", "Environment=\"A=1 POOL_MAX_SIZE=20\"\nEnvironment=B=2",
        "export A=1 POOL_MAX_SIZE=20", "A=1;POOL_MAX_SIZE=20"}) {
    EXPECT_THAT(warnings("# pool\n" + line), ElementsAre(HasSubstr("line 2 has POOL_MAX_SIZE")));
  }
  EXPECT_THAT(warnings("export PGUSER=app PGPASSWORD=hunter2"),
              ElementsAre(AllOf(HasSubstr("has PGPASSWORD"), Not(HasSubstr("hunter")))));
  EXPECT_THAT(warnings("DATABASE_URL=host=db user=app\nA=PGX= # POOL_MAX_SIZE=20"), IsEmpty());
}

TEST(LoadConfigTest, InvisibleCharactersArePointedOut) {
  const test::TempDir folder;
  const LoadedConfig loaded = LoadWithUrl(
      {{"PGKEEL_PASSWORD_FILE", folder.Write("password", "pw \r\n")}, {"POOL_TIMEOUT", "5\u00a0"}});
  EXPECT_THAT(loaded.warnings, ElementsAre(HasSubstr("ends with a space")));
  EXPECT_THAT(loaded.problems, ElementsAre(HasSubstr("outside ASCII")));
  for (const char* name : {"PGKEEL_SEARCH_PATH", "PGKEEL_SPOOL_DIR", "DATABASE_URL"}) {
    EXPECT_THAT(LoadWithUrl({{name, "dbname=shop\u00a0"}}).warnings,
                ElementsAre(AllOf(StartsWith(name), HasSubstr("no-break"))));
  }
}

TEST(LoadConfigTest, MisplacedPasswordIsNeverRepeated) {
  const std::string url = "postgresql://app:hunter2@db/shop";
  const std::vector<std::vector<std::string>> command_lines = {
      {url},
      {"--", url},
      {"-hunter2"},
      {"-phunter2"},
      {"--password=hunter2"},
      {"--password", "hunter2"},
      {"--database-url", "host=db", "password=hunter2"},
      {"--password-file", "hunter2"},
      {"--env-file", url},
      {"--listen", url},
      {"--pool-max-size", "--database-url=" + url},
      {"--insecure", url},
      {"--print-settings=" + url},
  };
  for (const auto& arguments : command_lines) {
    const LoadedConfig loaded = LoadWithUrl({}, arguments);
    EXPECT_TRUE(loaded.output || !loaded.problems.empty()) << arguments.front();
    EXPECT_THAT(loaded.problems, Each(Not(HasSubstr("hunter"))));
  }
}

TEST(LoadConfigTest, HelpAndVersionNeedNoValidSettings) {
  EXPECT_THAT(LoadConfig({"--version"}, {}).output.value_or(""), StartsWith("pgkeel-server "));
  const std::string help = LoadConfig({"--help"}, {{"POOL_MAX_SIZE", "x"}}).output.value_or("");
  Config config;
  for (const Setting& setting : BindSettings(config)) {
    EXPECT_THAT(help, AllOf(HasSubstr(setting.Flag() + " "), HasSubstr(setting.name)));
  }
}

TEST(SettingsTest, EveryDefaultIsAValidValueThatReadsBack) {
  Config config;
  for (const Setting& setting : BindSettings(config)) {
    const std::string shown = setting.field.show();
    EXPECT_TRUE(shown.empty() || setting.field.read(shown).ok()) << setting.name;
    EXPECT_EQ(setting.field.show(), shown) << setting.name;
  }
}

TEST(SettingsTest, EveryUpperBoundNamesASetting) {
  Config config;
  const std::vector<Setting> settings = BindSettings(config);
  std::set<std::string> names = {""};
  for (const Setting& setting : settings) names.insert(setting.name);
  for (const Setting& setting : settings)
    EXPECT_TRUE(names.contains(setting.at_most)) << setting.name;
}

TEST(SettingsTest, ManualIsCurrent) {
  const std::string table = LoadConfig({"--print-settings"}, {}).output.value_or("no output");
  EXPECT_TRUE(test::ReadFile(test::SourceFile("docs/configuration.md")).ends_with(table))
      << "end docs/configuration.md with the output of pgkeel-server --print-settings";
}

}  // namespace
}  // namespace pgkeel
