#include "server/access/tokens.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <map>
#include <string>
#include <vector>

namespace pgkeel {
namespace {

std::string OwnerOf(const std::string& token, const std::string& file) {
  return Tokens::Parse(file).value().Find(token).value_or(Caller{.name = "nobody"}).name;
}

TEST(TokensTest, QuotesAroundATokenAreOptionalOnBothSides) {
  for (const char* file : {"shop:s3cret", "shop:\"s3cret\"", "shop : 's3cret' : 'admin'"}) {
    for (const char* token : {"s3cret", "\"s3cret\"", "'s3cret'"}) {
      EXPECT_EQ(OwnerOf(token, file), "shop") << file << " " << token;
    }
    for (const char* token : {"", "\"\"", "\"s3cret", "\"s3cret'", "3cre"}) {
      EXPECT_EQ(OwnerOf(token, file), "nobody") << file << " " << token;
    }
  }
}

// The name is part of each idempotency key, so it stays as it has always been read.
TEST(TokensTest, AQuotedLineKeepsItsNameAndWorksWithoutTheLastQuote) {
  EXPECT_EQ(OwnerOf("s3cret", "\"shop:s3cret\""), "\"shop");
  EXPECT_EQ(OwnerOf("s3cret\"", "\"shop:s3cret\""), "\"shop");
}

TEST(TokensTest, TokensThatDifferOnlyInQuotesStayApart) {
  const std::string file = "a:\"x\"\nb:x\nc:\"y\":admin\nd:'y'";
  EXPECT_EQ(OwnerOf("\"x\"", file), "a");
  EXPECT_EQ(OwnerOf("x", file), "b");
  EXPECT_EQ(OwnerOf("\"y\"", file), "c");
  EXPECT_EQ(OwnerOf("'y'", file), "d");
  EXPECT_EQ(OwnerOf("y", file), "nobody");
  EXPECT_EQ(OwnerOf("", file), "nobody");
}

TEST(TokensTest, ALineThatWasNotMeantAsACallerLetsNobodyIn) {
  const std::map<std::string, std::vector<std::string>> lines_of_cause = {
      {"heading",
       {"name:token", "Name : Token", "name:token:admin", "\"name\":\"token\"", "<name>:<token>",
        "\"name:token\"", "Benutzer:TOKEN", "user:password", "client:api_key"}},
      {"names a field", {"token:name", "  token: hunter2"}},
      {"comment",
       {"//old:hunter2", "; old:hunter2", "-- old:hunter2:admin", "REM old:hunter2",
        "\ufeff#old:hunter2", "\"# old:hunter2\"", "https://wiki/tokens"}},
      {"no token", {"ops:admin", "reports:read-only"}},
      {"placeholder",
       {"ops:${OPS_TOKEN}", "ops:$OPS_TOKEN:admin", "ops:{{.Values.ops}}", "ops:<fill-in>",
        "ops:%OPS%", "ops:null", "ops:\"\"", "ops: |", "ops:..."}},
  };
  for (const auto& [cause, lines] : lines_of_cause) {
    for (const std::string& line : lines) {
      const std::string problem(Tokens::Parse("shop:s3cret\n" + line).status().message());
      EXPECT_THAT(problem, testing::AllOf(testing::StartsWith("line 2 "), testing::HasSubstr(cause),
                                          testing::Not(testing::HasSubstr("hunter"))))
          << line;
    }
  }
}

TEST(TokensTest, ATokenMayResembleThose) {
  for (const std::string token : {"secret", "token1", "//8Qx+3w==", "$3cret", "<a&9>", "%x"}) {
    EXPECT_EQ(OwnerOf(token, "shop:" + token), "shop");
  }
}

}  // namespace
}  // namespace pgkeel
