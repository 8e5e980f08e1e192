#include "server/config/callers_file.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>
#include <utility>
#include <vector>

#include "absl/strings/str_replace.h"
#include "tests/support/temp_dir.h"

namespace pgkeel {
namespace {

constexpr const char* kWholeCallersFile = R"(callers:
  orders:
    login: {user: svc_orders, password_file: orders.password}
    reserved_connections: 2       # always there for it
    max_connections: 6
    weight: 2
    max_timeout: 5s
    transaction_idle_timeout: 10m
    settings: {Search_Path: 'orders, public', app.on: yes}
    pinning: always
    stateless_functions: true
  plain:
default: {max_connections: 3}
)";

class CallersFileTest : public testing::Test {
 protected:
  absl::StatusOr<Callers> Read(const std::string& text) {
    return ReadCallers(folder_.Write("callers.yaml", text), /*pool_size=*/10, warnings_);
  }

  test::TempDir folder_;
  std::vector<std::string> warnings_;
};

TEST_F(CallersFileTest, EveryKeyIsReadHoweverAnEditorSavedTheFile) {
  using std::chrono::minutes;
  using std::chrono::seconds;
  const std::string password_file = folder_.Write("orders.password", "secret\n");
  const std::string plain = kWholeCallersFile;
  const CallerTerms orders{.login = "svc_orders",
                           .reserved_connections = 2,
                           .max_connections = 6,
                           .weight = 2,
                           .max_timeout = seconds(5),
                           .transaction_idle_timeout = minutes(10),
                           .settings = {{"search_path", "orders, public"}, {"app.on", "yes"}},
                           .pinning = Pinning::kAlways,
                           .stateless_functions = true};

  for (const std::string& text :
       {plain, "\xef\xbb\xbf" + plain, absl::StrReplaceAll(plain, {{"\n", "\r\n"}}),
        absl::StrReplaceAll(plain, {{"\n", "\r"}}), absl::StrReplaceAll(plain, {{"\n", " \t\n"}}),
        absl::StrReplaceAll(plain, {{"weight: ", "weight:\t"}}), "---\n" + plain + "...\n",
        plain.substr(0, plain.size() - 1)}) {
    const absl::StatusOr<Callers> callers = Read(text);
    ASSERT_TRUE(callers.ok()) << callers.status() << text;
    EXPECT_TRUE(*callers->For("orders") == orders) << text;
    EXPECT_TRUE(*callers->For("plain") == CallerTerms()) << text;
    EXPECT_TRUE(*callers->For("stranger") == CallerTerms{.max_connections = 3}) << text;
    EXPECT_EQ(callers->password_files.at("svc_orders"), password_file);
  }
  EXPECT_THAT(warnings_, testing::IsEmpty());
}

TEST_F(CallersFileTest, AMistakeIsRefusedWithItsLineAndCause) {
  const std::vector<std::pair<std::string, std::string>> mistakes = {
      {"callers:\n  a:\n    wieght: 2",
       R"(line 3: "wieght" is no key here; the nearest is "weight")"},
      {"callers:\n  a:\n    maxConnections: 2", R"(the nearest is "max_connections")"},
      {"caller:\n  a: {}", R"(line 1: "caller" is no key here; the nearest is "callers")"},
      {"callers:\n  a: {}\n  a: {}", R"(line 3: "a" is given twice)"},
      {"callers:\n  a:\n    weight: 1\n    weight: 2", R"(line 4: "weight" is given twice)"},
      {"callers:\n\ta: {}", "line 2: it is indented with a tab"},
      {"callers:\n  - a", R"(line 1: "callers" must have keys below it)"},
      {"default:\n  max_timeout: 5000", R"(line 2: "max_timeout" must be a time)"},
      {"default:\n  weight: 0", R"(line 2: "weight" must be a whole number from 1 to 1000)"},
      {"default:\n  weight: 1.5", "must be a whole number"},
      {"default:\n  pinning: never", "must be when_needed, sticky or always"},
      {"default:\n  stateless_functions: maybe", "must be true or false"},
      {"default:\n  reserved_connections: 1", "needs a caller's name"},
      {"default:\n  settings: {search_path: a, b}", "quote one with a comma"},
      {"default:\n  settings: {statement_timeout: 1s}", "use max_timeout"},
      {"default:\n  login: {password_file: p}", R"(line 2: "login" needs a user)"},
      {"default:\n  login: {user: u, password: hunter2}", R"(the nearest is "password_file")"},
      {"callers:\n  a: {reserved_connections: 6}\n  b: {reserved_connections: 4}",
       "line 3: \"reserved_connections\" brings the reserves to 10"},
      {"callers:\n  a: {reserved_connections: 3, max_connections: 2}", "more reserved_connections"},
      {"default: {weight: 1\n", "line 2: "},
      {"default: {}\n---\ndefault: {}", "line 3: a second document"},
      {"", "must start with"},
      {"default: " + std::string(5000, '['), "line 1: "},
  };
  for (const auto& [text, cause] : mistakes) {
    const std::string message(Read(text).status().message());
    EXPECT_THAT(message, testing::HasSubstr(cause)) << text.substr(0, 100);
    EXPECT_THAT(message, testing::Not(testing::HasSubstr("hunter2")));
  }
}

TEST_F(CallersFileTest, AMissingPasswordFileIsOnlyAWarning) {
  EXPECT_TRUE(Read("default:\n  login: {user: u, password_file: nowhere}").ok());
  EXPECT_THAT(warnings_, testing::ElementsAre(testing::HasSubstr("line 2: the password_file")));
}

}  // namespace
}  // namespace pgkeel
