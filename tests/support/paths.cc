#include "tests/support/paths.h"

namespace pgkeel::test {

std::string ServerBinary() { return PGKEEL_BINARY_FOLDER "/pgkeel-server"; }

std::string CommandBinary() { return PGKEEL_BINARY_FOLDER "/pgkeel"; }

std::string StuckResolver() { return PGKEEL_STUCK_RESOLVER; }

std::string SourceFile(const std::string& relative_path) {
  return PGKEEL_SOURCE_FOLDER "/" + relative_path;
}

}  // namespace pgkeel::test
