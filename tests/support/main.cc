// The entry point of every test binary.
#include <gmock/gmock.h>

#include <cstdlib>

#include "tests/support/process_setup.h"

int main(int argc, char** argv) {
  pgkeel::test::SetUpProcess();
  setenv("RC_PARAMS", "seed=1", /*replace=*/0);  // NOLINT(concurrency-mt-unsafe): no thread yet
  testing::InitGoogleMock(&argc, argv);
  return RUN_ALL_TESTS();
}
