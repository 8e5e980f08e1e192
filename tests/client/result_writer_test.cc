#include "client/command/format/result_writer.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include <cstdint>
#include <limits>
#include <nlohmann/json.hpp>
#include <string>
#include <vector>

#include "tests/support/values.h"
#include "text/utf8.h"

namespace pgkeel::test {
namespace {

using testing::EndsWith;
using testing::HasSubstr;
using testing::Not;
using testing::StartsWith;

constexpr std::uint32_t kInt8 = 20;
constexpr std::uint32_t kInt4 = 23;
constexpr std::uint32_t kText = 25;
constexpr std::uint32_t kJson = 114;
constexpr std::uint32_t kFloat4 = 700;
constexpr std::uint32_t kBoxArray = 1020;
constexpr std::uint32_t kNumericArray = 1231;
constexpr std::uint32_t kNumeric = 1700;
constexpr double kInfinity = std::numeric_limits<double>::infinity();

using Columns = std::vector<v1::Column>;
using Rows = std::vector<std::vector<v1::Value>>;

v1::Column Column(const std::string& name, std::uint32_t oid = kText) {
  v1::Column column;
  column.set_name(name);
  column.set_type_oid(oid);
  return column;
}

v1::Row Row(const std::vector<v1::Value>& values) {
  v1::Row row;
  row.mutable_values()->Add(values.begin(), values.end());
  return row;
}

void WriteAll(command::ResultWriter& writer, const Rows& rows, const std::string& tag = "SELECT") {
  for (const auto& values : rows) writer.Add(Row(values));
  v1::Result result;
  result.set_command_tag(tag);
  writer.Finish(result);
}

std::string Table(const Columns& columns, const Rows& rows, const std::string& tag = "SELECT") {
  std::string out;
  WriteAll(*command::MakeTableWriter(columns, out), rows, tag);
  return out;
}

std::string Csv(const Columns& columns, const Rows& rows, command::CsvStyle style = {}) {
  std::string out;
  WriteAll(*command::MakeCsvWriter(columns, style, out), rows);
  return out;
}

std::string CsvCell(const v1::Value& value, std::uint32_t oid = kText,
                    command::CsvStyle style = {}) {
  const std::string csv = Csv({Column("c", oid)}, {{value}}, style);
  return csv.substr(3, csv.size() - 5);
}

std::string Json(const Columns& columns, const Rows& rows, command::JsonStyle style = {}) {
  std::string out;
  WriteAll(*command::MakeJsonWriter(columns, style, out), rows);
  return out;
}

std::string JsonCell(const v1::Value& value, std::uint32_t oid = kText,
                     command::JsonStyle style = {}) {
  const std::string json = Json({Column("c", oid)}, {{value}}, style);
  return json.substr(6, json.size() - 10);
}

TEST(TableWriter, AlignsNumbersRightAndTextLeft) {
  EXPECT_EQ(Table({Column("id", kInt4), Column("name"), Column("price", kNumeric)},
                  {{Int(1), Text("Ada"), Text("1.50")}, {Int(1000), Null(), Text("-20.25")}}),
            "  id | name |  price\n"
            "-----+------+-------\n"
            "   1 | Ada  |   1.50\n"
            "1000 | NULL | -20.25\n"
            "(2 rows)\n");
}

TEST(TableWriter, MeasuresWideAndCombiningCharactersInCells) {
  EXPECT_EQ(
      Table({Column("a"), Column("b")},
            {{Text("日本語"), Text("x")}, {Text("e\u0301"), Text("y")}, {Text("🙂"), Text("z")}}),
      "a      | b\n"
      "-------+--\n"
      "日本語 | x\n"
      "e\u0301      | y\n"
      "🙂     | z\n"
      "(3 rows)\n");
}

TEST(TableWriter, EscapesControlCharactersInNamesCellsAndTags) {
  EXPECT_EQ(Table({Column("\x1b[2J")}, {{Text("a\nb\u009b")}}, "X\a"),
            "\\x1b[2J\n----------\na\\nb\\u009b\n(1 row)\nX\\x07\n");
}

TEST(TableWriter, ShowsTheTagOfAWriteAndTheHeaderOfAnEmptyResult) {
  EXPECT_EQ(Table({}, {}, "INSERT 0 3"), "INSERT 0 3\n");
  EXPECT_EQ(Table({Column("id")}, {}, "DELETE 0"), "id\n--\n(0 rows)\nDELETE 0\n");
}

TEST(TableWriter, OneHugeCellIsPrintedWholeAndDoesNotPadTheOthers) {
  const std::string huge(100000, 'x');
  const std::string table =
      Table({Column("a"), Column("b")}, {{Text(huge), Text("1")}, {Text("y"), Text("2")}});
  EXPECT_THAT(table, HasSubstr(huge));
  EXPECT_LT(table.size(), huge.size() + 1000);
}

TEST(TableWriter, HoldsBackABoundedBlockAndRepeatsTheHeaderWhenAColumnGrows) {
  std::string out;
  const auto writer = command::MakeTableWriter(Columns{Column("n")}, out);
  for (int i = 0; i < 1000; ++i) writer->Add(Row({Text("a")}));
  EXPECT_THAT(out, StartsWith("n\n-\na\n"));
  out.clear();
  WriteAll(*writer, {{Text("wide")}});
  EXPECT_EQ(out, "\nn\n----\nwide\n(1001 rows)\n");
}

TEST(CsvWriter, QuotesAsRfc4180AndKeepsNullApartFromEmpty) {
  EXPECT_EQ(
      Csv({Column("a,b"), Column("c")},
          {{Null(), Text("")}, {Text("say \"hi\""), Text("x\r\ny")}, {Text("\\."), Text("NULL")}}),
      "\"a,b\",c\r\n,\"\"\r\n\"say \"\"hi\"\"\",\"x\r\ny\"\r\n\"\\.\",NULL\r\n");
}

TEST(CsvWriter, TextThatWouldRunAsAFormulaStaysText) {
  for (const std::string text : {"=1+1", "+15551234", "-2+3", "@SUM(A1)", "\uff1d1", "-1 days"}) {
    EXPECT_EQ(CsvCell(Text(text)), "'" + text);
    EXPECT_EQ(CsvCell(Text(text), kText, {.guard_formulas = false}), text);
  }
  EXPECT_EQ(CsvCell(Text("  =1")), "'  =1");
  EXPECT_EQ(CsvCell(Text("\tx")), "\"'\tx\"");
  EXPECT_EQ(CsvCell(Text("a;=1")), "\"a;=1\"");
  EXPECT_EQ(Csv({Column("=A1")}, {}), "'=A1\r\n");
}

TEST(CsvWriter, NegativeNumbersStayNumbers) {
  EXPECT_EQ(CsvCell(Int(-5), kInt4), "-5");
  EXPECT_EQ(CsvCell(Double(-kInfinity)), "-Infinity");
  EXPECT_EQ(CsvCell(Text("-1.50"), kNumeric), "-1.50");
  EXPECT_EQ(CsvCell(Text("-1.5e10")), "-1.5e10");
}

TEST(CsvWriter, ControlCharactersAreExactInAFileAndEscapedOnATerminal) {
  EXPECT_EQ(CsvCell(Text("\x1b[0m")), "\x1b[0m");
  EXPECT_EQ(CsvCell(Text("\x1b[0m"), kText, {.for_terminal = true}), "\\x1b[0m");
}

TEST(CsvWriter, ArraysAreWrittenAsPostgresReadsThem) {
  EXPECT_EQ(CsvCell(Array({Text("a b"), Text("null"), Null(), Text(""), Bytes("\x01")})),
            R"("{""a b"",""null"",NULL,"""",""\\x01""}")");
  EXPECT_EQ(CsvCell(Array({Array({Int(1), Int(2)})}, {0, -1})), "\"[0:0][-1:0]={{1,2}}\"");
  EXPECT_EQ(CsvCell(Array({Text("(1,1),(0,0)"), Text("(2,2),(0,0)")}), kBoxArray),
            "\"{(1,1),(0,0);(2,2),(0,0)}\"");
}

TEST(JsonWriter, KeepsEveryDigit) {
  EXPECT_EQ(JsonCell(Int(9007199254740993), kInt8), "9007199254740993");
  EXPECT_EQ(JsonCell(Text("12345678901234567890.1234567890"), kNumeric),
            "12345678901234567890.1234567890");
  EXPECT_EQ(JsonCell(Double(0.1 + 0.2)), "0.30000000000000004");
  EXPECT_EQ(JsonCell(Double(0.1F), kFloat4), "0.1");
  EXPECT_EQ(JsonCell(Text("007")), "\"007\"");
}

TEST(JsonWriter, QuotesOnlyInt8AndNumericOnRequest) {
  const command::JsonStyle quoted{.quote_numbers = true};
  EXPECT_EQ(JsonCell(Int(1), kInt8, quoted), "\"1\"");
  EXPECT_EQ(JsonCell(Array({Text("1.0")}), kNumericArray, quoted), "[\"1.0\"]");
  EXPECT_EQ(JsonCell(Int(1), kInt4, quoted), "1");
}

TEST(JsonWriter, WhatJsonHasNoLiteralForBecomesAString) {
  EXPECT_EQ(JsonCell(Double(std::numeric_limits<double>::quiet_NaN())), "\"NaN\"");
  EXPECT_EQ(JsonCell(Double(-kInfinity)), "\"-Infinity\"");
  EXPECT_EQ(JsonCell(Text("Infinity"), kNumeric), "\"Infinity\"");
  EXPECT_EQ(JsonCell(Bytes(std::string("\0\xff", 2))), R"("\\x00ff")");
}

TEST(JsonWriter, NestsArraysAndEmbedsJsonWithItsDigits) {
  EXPECT_EQ(JsonCell(Array({Array({Bool(true), Null()}), Array({Bool(false), Null()})})),
            "[[true,null],[false,null]]");
  EXPECT_EQ(JsonCell(Text("{\"a\":\n1.10000000000000000001,\"b\":\"\u009b\"}"), kJson),
            R"({"a": 1.10000000000000000001,"b":"\u009b"})");
}

TEST(JsonWriter, RepeatedColumnNamesLoseNothing) {
  EXPECT_EQ(Json({Column("a"), Column("a"), Column("a_2"), Column("a")},
                 {{Int(1), Int(2), Int(3), Int(4)}}),
            "[{\"a\":1,\"a_3\":2,\"a_2\":3,\"a_4\":4}\n]\n");
}

TEST(JsonWriter, NoRowsIsAnEmptyArray) { EXPECT_EQ(Json({Column("a")}, {}), "[]\n"); }

RC_GTEST_PROP(JsonWriter, AnyTextRoundTripsAndIsPrintable, (const std::string& bytes)) {
  const std::string text = ClipUtf8(bytes + "\u202e\u202c\u0085é", 1000);
  const std::string cell = JsonCell(Text(text));
  RC_ASSERT(nlohmann::json::parse(cell).get<std::string>() == text);
  RC_ASSERT(Printable(cell) == cell);
}

TEST(ResultWriters, AFailureLeavesNothingOrAnEndingThatCannotPassForSuccess) {
  const Columns columns = {Column("a")};
  std::string table;
  std::string csv;
  std::string json;
  for (const bool with_row : {false, true}) {
    for (const auto& writer :
         {command::MakeTableWriter(columns, table), command::MakeCsvWriter(columns, {}, csv),
          command::MakeJsonWriter(columns, {}, json)}) {
      if (with_row) writer->Add(Row({Text("x")}));
      writer->Abandon();
    }
    EXPECT_EQ((table + csv + json).empty(), !with_row);
  }
  EXPECT_THAT(table, EndsWith("x\n(INCOMPLETE: failed after 1 row)\n"));
  EXPECT_THAT(csv, StartsWith("a\r\nx\r\n\"INCOMPLETE"));
  EXPECT_THAT(csv, Not(EndsWith("\"\r\n")));
  EXPECT_FALSE(nlohmann::json::accept(json));
}

}  // namespace
}  // namespace pgkeel::test
