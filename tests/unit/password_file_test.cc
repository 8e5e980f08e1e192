#include "server/config/password_file.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "tests/support/temp_dir.h"

namespace pgkeel {
namespace {

using testing::AllOf;
using testing::HasSubstr;
using testing::Not;

absl::StatusOr<std::string> PasswordIn(const std::string& bytes) {
  const test::TempDir folder;
  return ReadPasswordFile(folder.Write("password", bytes));
}

TEST(PasswordFileTest, MarksAndLineEndsAreNotPartOfThePassword) {
  for (const std::string& bytes : std::vector<std::string>{
           "pw", "pw\n", "pw\r\n", "\uFEFFpw\n", "\npw\n \n", {"\xFF\xFEp\0w\0\r\0\n\0", 10}}) {
    EXPECT_EQ(PasswordIn(bytes).value_or("refused"), "pw");
  }
}

TEST(PasswordFileTest, SpacesAndQuotesAre) {
  EXPECT_EQ(PasswordIn(" 'p w' # \n").value(), " 'p w' # ");
}

TEST(PasswordFileTest, AnythingButOneLineIsRefusedWithoutQuotingIt) {
  EXPECT_THAT(PasswordIn("\n").status().ToString(), HasSubstr("is empty"));
  EXPECT_THAT(PasswordIn("hunter\nhunter\n").status().ToString(),
              AllOf(HasSubstr("several lines"), Not(HasSubstr("hunter"))));
}

}  // namespace
}  // namespace pgkeel
