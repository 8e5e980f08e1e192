#include "tests/support/process_setup.h"

#include <unistd.h>

#include <csignal>
#include <cstdlib>
#include <string>
#include <string_view>
#include <vector>

namespace pgkeel::test {

void SetUpProcess() {
  std::vector<std::string> names;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string_view variable = *entry;
    if (variable.starts_with("PG") && !variable.starts_with("PGKEEL_TEST_")) {
      names.emplace_back(variable.substr(0, variable.find('=')));
    }
  }
  for (const std::string& name : names) unsetenv(name.c_str());  // NOLINT(concurrency-mt-unsafe)
  static_cast<void>(std::signal(SIGPIPE, SIG_IGN));
}

}  // namespace pgkeel::test
