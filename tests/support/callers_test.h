// The fixture of tests with a callers file.
#ifndef PGKEEL_TESTS_SUPPORT_CALLERS_TEST_H_
#define PGKEEL_TESTS_SUPPORT_CALLERS_TEST_H_

#include <gmock/gmock.h>

#include <map>
#include <string>

#include "absl/strings/str_replace.h"
#include "tests/support/admin_calls.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {

// The callers are "a", "b" and "c", and "admin", as whom the server's stubs start.
class CallersTest : public ServerTest {
 protected:
  static std::string TokenOf(const std::string& caller) { return caller + std::string(32, '0'); }

  // An ordinary role for that caller, with a password. In a callers file, "$a" is a's login.
  const std::string& RoleOf(const std::string& caller) {
    std::string& role = roles_[caller];
    if (role.empty()) {
      role = cluster().CreateRole("secret " + caller);
      folder_.Write(caller + ".password", "secret " + caller + "\n");
    }
    return role;
  }

  std::string WriteCallers(std::string text) {
    for (const std::string caller : {"a", "b", "c"}) {
      if (text.find("$" + caller) == std::string::npos) continue;
      text = absl::StrReplaceAll(
          text, {{"$" + caller, "login: {user: " + RoleOf(caller) + ", password_file: " + caller +
                                    ".password}"}});
    }
    return folder_.Write("callers.yaml", text);
  }

  void StartWithCallers(const std::string& text, Variables settings = {}) {
    std::string tokens = "admin:" + TokenOf("admin") + ":admin\n";
    for (const std::string caller : {"a", "b", "c"})
      tokens += caller + ":" + TokenOf(caller) + "\n";
    settings.emplace("PGKEEL_TOKENS_FILE", folder_.Write("tokens", tokens));
    if (!text.empty()) settings.emplace("PGKEEL_CALLERS_FILE", WriteCallers(text));
    Start(settings, {.token = TokenOf("admin")});
  }

  void ReloadCallers(const std::string& text) {
    WriteCallers(text);
    const auto reloaded = ReloadSettings(As("admin"));
    ASSERT_TRUE(reloaded.ok()) << reloaded.status.error_message();
    ASSERT_THAT(reloaded.response.problems(), testing::IsEmpty());
  }

  // The server, whose stubs are from now on that caller's.
  Server& As(const std::string& caller) {
    server().UseToken(TokenOf(caller));
    return server();
  }

  v1::CallerReport ReportOn(const std::string& caller) {
    const auto listed = ListCallers(As("admin"));
    for (const v1::CallerReport& report : listed.response.callers()) {
      if (report.name() == caller) return report;
    }
    return {};
  }

  TempDir folder_;

 private:
  std::map<std::string, std::string> roles_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_CALLERS_TEST_H_
