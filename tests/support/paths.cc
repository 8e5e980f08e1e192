#include "tests/support/paths.h"

#include <cstdlib>

namespace pgkeel::test {

std::string ServerBinary() {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): only main() changes the environment.
  const char* chosen = std::getenv("PGKEEL_TEST_SERVER");
  return chosen != nullptr && *chosen != '\0' ? chosen : PGKEEL_BINARY_FOLDER "/pgkeel-server";
}

std::string CommandBinary() { return PGKEEL_BINARY_FOLDER "/pgkeel"; }

std::string StuckCalls() { return PGKEEL_STUCK_CALLS; }

std::string DoomedCaller() { return PGKEEL_DOOMED_CALLER; }

std::string SourceFile(const std::string& relative_path) {
  return PGKEEL_SOURCE_FOLDER "/" + relative_path;
}

}  // namespace pgkeel::test
