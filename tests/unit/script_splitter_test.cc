#include "server/sql/script_splitter.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <iterator>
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

TEST(ScriptSplitterTest, ALongTokenOfAnyKindIsSteppedOverAtOnce) {
  const auto repeated = [](const std::string& piece) {
    std::string text;
    while (text.size() < 1'000'000) text += piece;
    return text;
  };
  for (const std::string& token :
       {"'" + repeated("a'';") + "\\'", "e'" + repeated("\\';") + "' -- ;\n '\\';'",
        "U&\"" + repeated(";\"\"") + "\"", "$a$" + repeated("';$$") + "$a$",
        "/*" + repeated("/* ' */;") + "*/", repeated("-- ';\n"), "--" + repeated("';") + "\n",
        repeated(" ")}) {
    const std::string first = "SELECT " + token + " AS a;";
    const std::string script = first + " SELECT 2";
    ScriptSplitter splitter(script);
    std::vector<std::string_view> found;
    int steps = 0;
    for (; !splitter.done(); ++steps) std::ranges::copy(splitter.Advance(), back_inserter(found));

    EXPECT_TRUE(found == (std::vector<std::string_view>{first, "SELECT 2"})) << token.substr(0, 20);
    EXPECT_FALSE(splitter.malformed());
    EXPECT_LE(steps, 3) << token.substr(0, 20);
  }
}

TEST(ScriptSplitterTest, TheLastStatementNeedsNoSemicolon) {
  ScriptSplitter splitter("-- first\nSELECT 1;;SELECT 2");
  EXPECT_THAT(SplitAll(splitter), testing::ElementsAre("SELECT 1;", "SELECT 2"));
}

TEST(ScriptSplitterTest, AnOpenQuoteIsMalformed) {
  for (const char* opening : {"'", "$$", "/*", "\"\" "}) {
    for (const std::size_t length : {0, 500'000}) {
      const std::string script =
          std::string("SELECT 1; SELECT ") + opening + std::string(length, 'a') + "; COMMIT";
      ScriptSplitter splitter(script);
      SplitAll(splitter);
      EXPECT_TRUE(splitter.malformed()) << opening << length;
    }
  }
}

}  // namespace
}  // namespace pgkeel
