#include "client/command/copy/copy_rows.h"

#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include <optional>
#include <string>
#include <vector>

#include "client/command/copy/local_spelling.h"
#include "client/command/sql_names.h"

namespace pgkeel::command {
namespace {

RC_GTEST_PROP(CopyRows, AnyValuesComeBackHoweverTheTextIsCut, ()) {
  using Table = std::vector<std::vector<std::string>>;
  const Dialect dialect{.delimiter = *rc::gen::element(',', ';'),
                        .escape = *rc::gen::element('"', '\\')};
  const auto value =
      rc::gen::container<std::string>(rc::gen::elementOf(std::string("a,;\"\\\r\n")));
  const auto row = rc::gen::nonEmpty(rc::gen::container<std::vector<std::string>>(value));
  const Table table = *rc::gen::scale(0.1, rc::gen::container<Table>(row));
  std::string text;
  for (const std::vector<std::string>& values : table) {
    for (const std::string& one : values) {
      if (!one.empty() && one.find_first_not_of("a\\") == std::string::npos) {
        text += one;
      } else {
        dialect.AppendQuoted(one, text);
      }
      text += dialect.delimiter;
    }
    text.pop_back();
    text += *rc::gen::element<std::string>("\n", "\r\n", "\r");
  }

  RowSplitter rows(dialect);
  Table found;
  const auto piece = *rc::gen::inRange<std::size_t>(1, 20);
  for (std::size_t at = 0; at < text.size(); at += piece) {
    rows.Add(text.substr(at, piece), at + piece >= text.size());
    while (rows.Next()) {
      found.emplace_back();
      for (const auto field : rows.fields()) found.back().push_back(dialect.Unquote(field));
    }
  }
  RC_ASSERT(rows.problem().empty());
  RC_ASSERT(found == table);
}

TEST(LocalSpelling, OnlyGroupsOfThreeDigitsAreThousands) {
  EXPECT_EQ(WithDecimalPoint("-1.234.567,89", ','), "-1234567.89");
  EXPECT_EQ(WithDecimalPoint("1,5E+03", ','), "1.5E+03");
  EXPECT_EQ(WithDecimalPoint("1,234.5", '.'), "1234.5");
  for (const char* number : {"1.5", "0.123", "1234.567", "1.2345", "1,234.5", ".123"}) {
    EXPECT_EQ(WithDecimalPoint(number, ','), std::nullopt) << number;
  }
  EXPECT_TRUE(MayBeGrouped("-12.345"));
  EXPECT_FALSE(MayBeGrouped("0.345") || MayBeGrouped("12.34") || MayBeGrouped("1234.567"));
}

TEST(LocalSpelling, ADateIsLocalIfItStartsWithTwoShortNumbers) {
  for (const char* date : {"1/2/24", "01.02.2024 10:00", "01-02-03", "1. 2. 2024"}) {
    EXPECT_TRUE(IsLocalDate(date)) << date;
  }
  for (const char* date : {"2024-02-01", "1 Feb 2024", "10:30:00", "infinity", ""}) {
    EXPECT_FALSE(IsLocalDate(date)) << date;
  }
}

RC_GTEST_PROP(SqlNames, QuotedNamesReadBack, ()) {
  const auto names = *rc::gen::nonEmpty(
      rc::gen::container<std::vector<std::string>>(rc::gen::nonEmpty<std::string>()));
  RC_ASSERT(ParseNames(QuoteNames(names, '.'), '.') == names);
}

}  // namespace
}  // namespace pgkeel::command
