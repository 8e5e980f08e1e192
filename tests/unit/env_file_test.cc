#include "server/config/env_file.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include <map>
#include <string>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"

namespace pgkeel {
namespace {

using testing::Each;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;
using testing::Pair;
using testing::StartsWith;

TEST(EnvFileTest, ReadsValuesAsPeopleWriteThem) {
  const std::map<std::string, std::string> value_of_line = {
      {"A=x", "x"},
      {"  export\tA = x y  ", "x y"},
      {"A=x # why", "x"},
      {"A=pass#word", "pass#word"},
      {"A=#word", "#word"},
      {"A= # nothing", ""},
      {"A=host=h user=u", "host=h user=u"},
      {"A=$HOME\\n", "$HOME\\n"},
      {R"(A=' x # \" ' # why)", R"( x # \" )"},
      {R"(A="\"\$user\", it's \\ C:\new")", R"("$user", it's \ C:\new)"},
      {"A=first\nA=second", "second"},
  };
  for (const auto& [line, value] : value_of_line) {
    const EnvFile file = ParseEnvFile(line);
    EXPECT_THAT(file.problems, IsEmpty()) << line;
    EXPECT_THAT(file.variables, ElementsAre(Pair("A", value))) << line;
  }
}

TEST(EnvFileTest, NamesEveryBadLineAndQuotesNone) {
  const EnvFile file = ParseEnvFile(
      "hunter2\r\nGOOD=1\r\nA='hunter2\r\nB=\"hunter\"2\r\npostgres://u:hunter2@h?a=b\r\n"
      "C=\u201Chunter2\u201D");

  EXPECT_THAT(file.variables, ElementsAre(Pair("GOOD", "1")));
  EXPECT_THAT(file.problems,
              ElementsAre(StartsWith("line 1 "), StartsWith("line 3 "), StartsWith("line 4 "),
                          StartsWith("line 5 "), StartsWith("line 6 ")));
  EXPECT_THAT(file.problems, Each(Not(HasSubstr("hunter"))));
}

rc::Gen<std::string> TextOf(const std::string& alphabet) {
  return rc::gen::container<std::string>(rc::gen::elementOf(alphabet));
}

std::string AnySpellingOf(const std::string& value) {
  const bool bare = value.find_first_of(" \t'\"#") == std::string::npos;
  if (bare && *rc::gen::arbitrary<bool>()) return value;
  if (value.find('\'') == std::string::npos && *rc::gen::arbitrary<bool>())
    return "'" + value + "'";
  return "\"" + absl::StrReplaceAll(value, {{"\\", "\\\\"}, {"\"", "\\\""}}) + "\"";
}

RC_GTEST_PROP(EnvFileTest, EveryStyleOfFileGivesTheSameVariables, ()) {
  const auto variables = *rc::gen::container<std::map<std::string, std::string>>(
      rc::gen::nonEmpty(TextOf("ABC_")), rc::gen::scale(0.1, TextOf("abc=#$\\'\" \t")));
  const auto line_end = *rc::gen::element<std::string>("\n", "\r\n", "\r");
  const auto blank = rc::gen::element<std::string>("", " ", "\t ");
  std::string text;
  for (const auto& [name, value] : variables) {
    text += *rc::gen::element<std::string>("", line_end, "# it's=a comment" + line_end);
    text += *rc::gen::element<std::string>("", "  ", "export ");
    absl::StrAppend(&text, name, *blank, "=");
    text += *blank;
    text += AnySpellingOf(value);
    absl::StrAppend(&text, *rc::gen::element<std::string>("", " ", " # \"why\""), line_end);
  }

  const EnvFile file = ParseEnvFile(text);

  RC_ASSERT(file.problems.empty());
  RC_ASSERT(file.variables == variables);
}

}  // namespace
}  // namespace pgkeel
