#include "tests/support/paths.h"

namespace pgkeel::test {

std::string ServerBinary() { return PGKEEL_BINARY_FOLDER "/pgkeel-server"; }

std::string CommandBinary() { return PGKEEL_BINARY_FOLDER "/pgkeel"; }

std::string StuckCalls() { return PGKEEL_STUCK_CALLS; }

std::string SourceFile(const std::string& relative_path) {
  return PGKEEL_SOURCE_FOLDER "/" + relative_path;
}

}  // namespace pgkeel::test
