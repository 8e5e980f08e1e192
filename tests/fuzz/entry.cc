// libFuzzer's way in. $PGKEEL_FUZZ_TARGET names the parser.
#include <google/protobuf/stubs/logging.h>

#include <cstddef>
#include <cstdlib>

#include "tests/fuzz/properties.h"

// An exception ends the process, which has libFuzzer keep the input.
extern "C" int LLVMFuzzerTestOneInput(const char* data, std::size_t size) {
  static const google::protobuf::LogSilencer quiet;
  // NOLINTNEXTLINE(concurrency-mt-unsafe): nothing changes the environment
  static const char* const target = std::getenv("PGKEEL_FUZZ_TARGET");
  static const auto check = pgkeel::fuzz::Checks().at(target == nullptr ? "" : target);
  check({data, size});
  return 0;
}
