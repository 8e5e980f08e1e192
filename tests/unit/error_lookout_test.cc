#include "server/postgres/libpq/error_lookout.h"

#include <gtest/gtest.h>

#include <string>

namespace pgkeel {
namespace {

TEST(ErrorLookoutTest, OnlyAMessagesTypeCountsHoweverTheBytesAreCut) {
  // A notice whose length and text are both full of the letter E.
  const std::string notice = std::string("N\0\0EE", 5) + std::string(0x4545 - 4, 'E');
  for (const std::size_t piece : {1, 2, 7, 20'000}) {
    ErrorLookout lookout;
    const std::string notices = notice + notice;
    for (std::size_t at = 0; at < notices.size(); at += piece)
      lookout.Follow(notices.substr(at, piece));
    EXPECT_FALSE(lookout.saw_error());

    lookout.Follow("E");

    EXPECT_TRUE(lookout.saw_error());
  }
}

}  // namespace
}  // namespace pgkeel
