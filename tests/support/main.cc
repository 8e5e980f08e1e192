// The entry point of every test binary.
#include <gmock/gmock.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>
#include <string>
#include <string_view>
#include <vector>

// NOLINTBEGIN(concurrency-mt-unsafe): no other thread exists yet.
int main(int argc, char** argv) {
  // The developer's PGHOST, PGOPTIONS and the like must not steer the tests' own connections.
  std::vector<std::string> names;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string_view variable = *entry;
    if (variable.starts_with("PG") && !variable.starts_with("PGKEEL_TEST_")) {
      names.emplace_back(variable.substr(0, variable.find('=')));
    }
  }
  for (const std::string& name : names) unsetenv(name.c_str());

  setenv("RC_PARAMS", "seed=1", /*replace=*/0);
  static_cast<void>(std::signal(SIGPIPE, SIG_IGN));
  testing::InitGoogleMock(&argc, argv);
  return RUN_ALL_TESTS();
}
// NOLINTEND(concurrency-mt-unsafe)
