#include "server/runtime/spare_blocks.h"

#include <gtest/gtest.h>
#include <malloc.h>

#include <cstdint>
#include <cstdlib>

namespace pgkeel {
namespace {

// NOLINTBEGIN(cppcoreguidelines-no-malloc,cppcoreguidelines-owning-memory)
TEST(SpareBlocksTest, ABlockIsNeverSmallerThanWhatWasAskedFor) {
  SpareBlocks spares;
  int reused = 0;
  for (std::size_t bytes = 1; bytes < 10'000; ++bytes) {
    void* block = std::malloc(bytes);
    if (!spares.Keep(block)) std::free(block);
    for (std::size_t wanted = bytes + 40; wanted > 0 && wanted + 40 > bytes; --wanted) {
      void* taken = spares.Take(wanted);
      if (taken == nullptr) continue;
      EXPECT_GE(malloc_usable_size(taken), wanted);
      std::free(taken);
      ++reused;
    }
  }
  EXPECT_GT(reused, 8000);
  EXPECT_EQ(spares.Take(SIZE_MAX), nullptr);
}

TEST(SpareBlocksTest, AtMostAboutAMebibyteIsKeptAndNotForLong) {
  SpareBlocks spares;
  std::size_t kept = 0;
  for (std::size_t i = 0; i < 100'000; ++i) {
    const std::size_t bytes = 1 + (i * 37 % 9000);
    void* block = std::malloc(bytes);
    if (spares.Keep(block)) {
      kept += bytes;
    } else {
      std::free(block);
    }
  }
  EXPECT_GT(kept, 900'000U);
  EXPECT_LT(kept, 1'100'000U);

  EXPECT_EQ(spares.Expire(Clock::now()), kNever);
  for (std::size_t bytes = 1; bytes < 9000; ++bytes) ASSERT_EQ(spares.Take(bytes), nullptr);
}
// NOLINTEND(cppcoreguidelines-no-malloc,cppcoreguidelines-owning-memory)

}  // namespace
}  // namespace pgkeel
