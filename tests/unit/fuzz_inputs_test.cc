// The fuzzer's seeds, and the inputs with which it has found faults.
#include <gtest/gtest.h>

#include <filesystem>

#include "tests/fuzz/properties.h"
#include "tests/support/paths.h"
#include "tests/support/temp_dir.h"

namespace pgkeel {
namespace {

TEST(FuzzInputsTest, EveryKeptInputHoldsItsProperties) {
  for (const auto& [name, check] : fuzz::Checks()) {
    int inputs = 0;
    for (const auto& file :
         std::filesystem::directory_iterator(test::SourceFile("tests/fuzz/inputs/" + name))) {
      EXPECT_NO_THROW(check(test::ReadFile(file.path()))) << file.path();
      ++inputs;
    }
    EXPECT_GT(inputs, 0) << name;
  }
}

}  // namespace
}  // namespace pgkeel
