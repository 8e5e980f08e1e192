#include "server/sql/script_splitter.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <array>
#include <random>
#include <string>
#include <vector>

namespace pgkeel {
namespace {

std::vector<std::string> SplitAll(ScriptSplitter& splitter) {
  std::vector<std::string> all;
  do {
    for (const std::string_view statement : splitter.Advance()) all.emplace_back(statement);
  } while (!splitter.done());
  return all;
}

TEST(ScriptSplitterTest, AWindowsEdgeMayFallAnywhere) {
  constexpr std::array kKinds = {"SELECT 'a;b';",
                                 "SELECT U&'d;' /* ; /* ; */ */, E'\\';';",
                                 "SELECT $x$ ; $$ ; $x$, 1_000;",
                                 "CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2);",
                                 "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN "
                                 "true THEN 1 END; SELECT 2; END;",
                                 "SELECT \"é;\" -- ;\n;"};
  for (unsigned seed = 0; seed < 20; ++seed) {
    std::minstd_rand random(seed + 1);
    std::vector<std::string> statements;
    std::string script;
    while (script.size() < 300'000) {
      const bool is_long = random() % 2000 == 0;
      statements.push_back(is_long ? "SELECT '" + std::string(random() % 100'000, ';') + "';"
                                   : kKinds.at(random() % kKinds.size()));
      script += statements.back() + std::string(random() % 3, ' ') + std::string(random() % 2, ';');
    }
    ScriptSplitter splitter(script);

    ASSERT_TRUE(SplitAll(splitter) == statements) << "seed " << seed;
    EXPECT_FALSE(splitter.malformed());
  }
}

TEST(ScriptSplitterTest, TheLastStatementNeedsNoSemicolon) {
  ScriptSplitter splitter("-- first\nSELECT 1;;SELECT 2");
  EXPECT_THAT(SplitAll(splitter), testing::ElementsAre("SELECT 1;", "SELECT 2"));
}

TEST(ScriptSplitterTest, AnOpenQuoteIsMalformed) {
  ScriptSplitter splitter("SELECT 1; SELECT 'a; COMMIT");
  SplitAll(splitter);
  EXPECT_TRUE(splitter.malformed());
}

}  // namespace
}  // namespace pgkeel
