#include "server/access/tokens.h"

#include <gtest/gtest.h>

#include <string>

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
  const std::string file = "a:\"x\"\nb:x\nc:\"y\":admin\nd:'y'\ne:\"\"";
  EXPECT_EQ(OwnerOf("\"x\"", file), "a");
  EXPECT_EQ(OwnerOf("x", file), "b");
  EXPECT_EQ(OwnerOf("\"y\"", file), "c");
  EXPECT_EQ(OwnerOf("'y'", file), "d");
  EXPECT_EQ(OwnerOf("y", file), "nobody");
  EXPECT_EQ(OwnerOf("", file), "nobody");
}

}  // namespace
}  // namespace pgkeel
