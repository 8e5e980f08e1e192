// pgkeel copy in.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <string>
#include <vector>

#include "absl/strings/str_replace.h"
#include "tests/client/command_fixture.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::HasSubstr;

struct CopyCase {
  std::string file;
  Words options;
  std::string expected;  // the rows, or words of the refusal
};

class CopyInCommandTest : public CommandTest {
 protected:
  CopyInCommandTest() {
    sql().Exec(
        "CREATE TABLE people (id int, full_name text, pay numeric, born date,"
        " twice int GENERATED ALWAYS AS (id * 2) STORED)");
  }

  Finished Load(const std::string& file, const Words& options = {}) {
    sql().Exec("DELETE FROM people");
    Words words = {"copy", "in", "people", folder().Write("in.csv", file)};
    words.insert(words.end(), options.begin(), options.end());
    return Pgkeel(words);
  }
  std::string People() {
    return sql().Scalar(
        "SELECT coalesce(string_agg((id, full_name, pay, born)::text, '' ORDER BY id), '')"
        " FROM people");
  }
  // A shell that becomes the command, with what `producer` writes on its standard input.
  static Words FedBy(const std::string& producer, const std::string& arguments) {
    return {"/bin/bash", "-c", R"(exec "$0" )" + arguments + " < <(" + producer + ")",
            CommandBinary()};
  }
  std::int64_t Copied() {
    return sql().Number(
        "SELECT coalesce(sum(bytes_processed), 0) FROM pg_stat_progress_copy"
        " WHERE datname = current_database()");
  }
};

std::string AsUtf16(const std::u16string& text) {
  std::string bytes;
  for (const char16_t c : text) bytes += {static_cast<char>(c), static_cast<char>(c >> 8)};
  return bytes;
}

TEST_F(CopyInCommandTest, AFileLoadsTheSameHoweverASpreadsheetSavedIt) {
  const std::string clean =
      "id,full_name,pay,born\n1,Zoë €,1234.5,2024-02-01\n2,\"a \"\"b\"\"\",,\n";
  const auto with = [&](const char* from, const char* to) {
    return absl::StrReplaceAll(clean, {{from, to}});
  };
  const std::u16string wide =
      u"id\tfull_name\tpay\tborn\r\n1\tZoë €\t1234.5\t2024-02-01\r\n2\t\"a \"\"b\"\"\"\t\t\r\n";
  const std::string rows = clean.substr(clean.find('\n') + 1);
  const std::vector<CopyCase> cases = {
      {clean},
      {"\xEF\xBB\xBF" + clean},
      {AsUtf16(u"\uFEFF" + wide)},
      {AsUtf16(wide)},
      {with("\n", "\r\n")},
      {with("\n", "\r")},
      {with("born\n", "born\r\n")},
      {clean.substr(0, clean.size() - 1)},
      {"\n" + with("\n", "\n\n")},
      {with(",", ";")},
      {with(",", "|")},
      {with(",", ", ")},
      {with(",,", R"(,"","")")},
      {with("\n", ",My notes\n"), {"--ignore", "my_notes"}},
      {"sep=~\r\n" + with(",", "~")},
      {with("\n", ",,\n")},
      {" ID,\"Full Name\",Pay,born\n" + rows},
      {"born,pay,full_name,id\n2024-02-01,1234.5,Zoë €,1\n,,\"a \"\"b\"\"\",2\n"},
      {with("ë €", "\xEB \x80"), {"--encoding", "windows-1252"}},
      {"\xEF\xBB\xBF" + clean, {"--encoding", "WIN1252"}},
      {"Staff, 2024\n\n" + clean, {"--skip", "1"}},
      {clean + ",,,\n", {"--empty-rows", "skip"}},
      {absl::StrReplaceAll(rows, {{",", ";"}}), {"--no-header"}},
      {"a,b,c,d\n" + rows, {"--header", "--columns", "id,full_name,pay,born"}},
      {absl::StrReplaceAll(clean,
                           {{",", ";"}, {"1234.5", "1.234,5"}, {"2024-02-01", "01.02.2024"}}),
       {"--decimal", "comma", "--date-order", "dmy"}},
      {absl::StrReplaceAll(clean, {{"1234.5", "\"1,234.5\""}, {"2024-02-01", "2/1/2024"}}),
       {"--decimal", "point", "--date-order", "mdy"}},
      {"1,Zoë €,1234.5,2024-02-01\n2,'a \"b\"',-,'-'\n",
       {"--no-header", "--quote", "'", "--escape", "\\", "--null", "-", "--force-null", "born"}},
      {"1\tZoë €\t1234.5\t2024-02-01\r\n2\ta \"b\"\t\\N\t\\N\r\n\\.\r\n", {"--format", "text"}},
  };
  for (const CopyCase& one : cases) {
    const Finished run = Load(one.file, one.options);
    EXPECT_EQ(run.err, "Loaded 2 rows.\n") << one.file;
    EXPECT_EQ(People(), R"((1,"Zoë €",1234.5,2024-02-01)(2,"a ""b""",,))") << one.file;
  }
}

TEST_F(CopyInCommandTest, AFileThatCouldBeMisreadIsRefusedWithTheCause) {
  const std::string start = "id,full_name\n1,a\n";
  const std::vector<CopyCase> cases = {
      {start + "2,Zo\xEB\n", {}, "line 3 is not valid UTF-8; save the text as UTF-8, or name"},
      {start + "2,\x81\n", {"--encoding", "WIN1252"}, "line 3 is not valid WIN1252"},
      {start + "2,5\" disk\n3,7\" disk\n", {}, "line 3 has a quote in a field"},
      {start + "2,\"a\"b\n", {}, "line 3 has text after the quote"},
      {start + "2,\"cut\nshort", {}, "line 3 starts a row with a quote that is never closed"},
      {start + "2\n", {}, "line 3 has 1 field where 2 are expected"},
      {start + ",\n", {}, "line 3 has only empty fields"},
      {"id,\n1,x\n", {}, "line 2 has a value in field 2"},
      {"1,a\n2,b\n", {}, "has \"1\", which is not among the columns"},
      {"1,a\n2,b\n", {"--columns", "id,full_name"}, "--no-header"},
      {"full_name,id\n1,2\n", {"--columns", "id,full_name"}, "the header and --columns differ"},
      {"id,ID\n1,2\n", {}, "twice"},
      {"1,5;2\n", {"--no-header", "--columns", "id,full_name"}, "--delimiter"},
      {"id;pay\n1;1,5\n", {}, "line 2 has \"1,5\" for pay"},
      {"id;pay\n1;1.234\n", {}, "--decimal"},
      {"id;pay\n1;1.5\n", {"--decimal", "comma"}, "not a number"},
      {"id,born\n1,01/02/2024\n", {}, "--date-order"},
      {"id;born\n1;01,02,2024\n", {}, "--date-order"},
      {"id,born\n1,010224\n", {"--date-order", "dmy"}, "for the year"},
      {"", {}, "no header, and no data"},
      {"1\n\\.\n2\n", {"--format", "text", "--columns", "id"}, "line 3 follows the \\."},
      {"PK\x03\x04....[Content_Types].xml", {}, "save the sheet as CSV"},
      {"\x1F\x8B", {}, "gzip -dc FILE | pgkeel copy in"},
      {start, {"--format", "binary"}, "not in PostgreSQL's binary format"},
      {start, {"--format", "text", "--quote", "'"}, "--quote needs --format csv"},
      {start, {"--encoding", "LATIN1//IGNORE"}, "not a known encoding"},
  };
  for (const CopyCase& one : cases) {
    const Finished run = Load(one.file, one.options);
    EXPECT_EQ(run.exit_code, 2) << run;
    EXPECT_THAT(run.err, HasSubstr(one.expected));
    EXPECT_EQ(People(), "");
  }
}

TEST_F(CopyInCommandTest, AHeaderMatchesInAnyAlphabet) {
  sql().Exec("CREATE TABLE lieux (имя text, état text)");
  // The second has its accent as a character of its own, as macOS writes it.
  for (const std::string header : {"Имя;État", "ИМЯ\u200b;E\u0301TAT"}) {
    EXPECT_EQ(Pgkeel({"copy", "in", "lieux"}, header + "\na;b\n").err, "Loaded 1 row.\n");
  }
  EXPECT_EQ(sql().Scalar("SELECT string_agg(имя || état, ' ') FROM lieux"), "ab ab");
}

TEST_F(CopyInCommandTest, FilesThatWereJoinedAreRefusedWhereTheyMeet) {
  sql().Exec("CREATE TABLE pairs (a text, b text)");
  const std::vector<CopyCase> cases = {
      {"\ufeffa,b\n1,2\n\ufeffa,b\n3,4\n", {}, "line 3 starts with a byte-order mark"},
      {"\ufeffa,b\n1,2\n\ufeff\"a\",b\n", {}, "line 3 starts with a byte-order mark"},
      {"\ufeff1,2\n\ufeff3,4\n", {"--no-header"}, "line 2 starts with a byte-order mark"},
      {"a,b\n1,2\na,b\n3,4\n", {}, "line 3 repeats the header"},
      {"a,b\n1,2\n\"B\",\"A\"\n4,3\n", {}, "line 3 repeats the header"},
      {"a\n1\na\n2\n", {}, "line 3 repeats the header"},
  };
  for (const CopyCase& one : cases) {
    Words words = {"copy", "in", "pairs"};
    words.insert(words.end(), one.options.begin(), one.options.end());
    EXPECT_THAT(Pgkeel(words, one.file).err, HasSubstr(one.expected));
  }
  EXPECT_EQ(sql().Number("SELECT count(*) FROM pairs"), 0);
  EXPECT_EQ(Pgkeel({"copy", "in", "pairs"}, "a,b,\na,a,\na,,\n").err, "Loaded 2 rows.\n");
  EXPECT_EQ(Pgkeel({"copy", "in", "pairs", "--skip", "1", "--no-header"}, "a,b\na,b\n").err,
            "Loaded 1 row.\n");
}

TEST_F(CopyInCommandTest, Utf8UnderAnotherNameGetsAWarningHoweverLateItComes) {
  const std::string start = "full_name\n" + std::string(300'000, 'x') + "\n";
  const Words latin = {"--encoding", "LATIN1"};
  EXPECT_THAT(Load(start + "Zoë\n", latin).err, HasSubstr("looks like UTF-8"));
  EXPECT_EQ(Load("full_name\nZo\xEB", latin).err, "Loaded 1 row.\n");
}

TEST_F(CopyInCommandTest, NoValueEndsTheDataEarly) {
  EXPECT_EQ(Load("full_name\na\n\\.\n\n\"x\r\n\\.\r\ny\"\n", {"--empty-rows", "load"}).exit_code,
            0);
  EXPECT_EQ(sql().Scalar("SELECT array_agg(full_name ORDER BY ctid) = "
                         R"(ARRAY['a', '\.', NULL, E'x\r\n\\.\r\ny'] FROM people)"),
            "t");
}

TEST_F(CopyInCommandTest, ARowThatPostgresRejectsIsNamedByItsLineInTheFile) {
  const Finished plain = Load("id,full_name\n1,\"a\nb\"\noops,c\n");
  EXPECT_EQ(plain.exit_code, 1);
  EXPECT_THAT(plain.err, AllOf(HasSubstr("line 4, column id"), HasSubstr("rolled_back")));
  EXPECT_THAT(Load("sep=;\nid;pay\n\n1;1\n\noops;2\n\n3;3\n").err, HasSubstr("in.csv:6;"));
  EXPECT_EQ(People(), "");
}

TEST_F(CopyInCommandTest, NamesAreNamesAndNeverSql) {
  sql().Exec(R"(CREATE SCHEMA app; CREATE TABLE app."a""; b" ("x"") --" text, "order" int))");
  const Finished run = Pgkeel({"copy", "in", R"(APP."a""; b")"}, "\"x\"\") --\",Order\nit's,1\n");
  EXPECT_EQ(run.exit_code, 0) << run;
  EXPECT_EQ(sql().Scalar(R"(SELECT r::text FROM app."a""; b" r)"), "(it's,1)");
  EXPECT_EQ(Pgkeel({"copy", "in", "t; DROP TABLE t"}, "id\n").exit_code, 2);
  EXPECT_THAT(Pgkeel({"copy", "in", "missing"}, "id\n").err, HasSubstr("does not exist"));
  EXPECT_THAT(Pgkeel({"copy", "in", "t", folder().path()}).err, HasSubstr("Is a directory"));
}

TEST_F(CopyInCommandTest, AFaultFarIntoTheFileLoadsNothing) {
  const Finished run =
      RunToEnd(FedBy(R"(echo id; seq 300000; printf '\377\n')", "copy in t"), Options());
  EXPECT_EQ(run.exit_code, 2);
  EXPECT_THAT(run.err, AllOf(HasSubstr("line 300002"), HasSubstr("rolled_back")));
  EXPECT_TRUE(Eventually([&] { return Running("FROM STDIN") == 0; }));
  EXPECT_EQ(Rows(), 0);
}

TEST_F(CopyInCommandTest, MemoryIsFlatAndASignalLoadsNothing) {
  sql().Exec("CREATE UNLOGGED TABLE wide (a text)");
  ProcessOptions options = Options();
  options.environment["ASAN_OPTIONS"] = "quarantine_size_mb=1";
  Process run(FedBy("yes " + std::string(9999, 'x'), "copy in wide --no-header"), options);
  ASSERT_TRUE(Eventually([&] { return Copied() > 150'000'000; }, 5min)) << run.Err();
  EXPECT_LT(run.PeakResidentBytes(), std::size_t{100} << 20);
  run.Signal(SIGTERM);
  EXPECT_EQ(run.Wait(), 128 + SIGTERM);
  EXPECT_THAT(run.Err(), HasSubstr("rolled_back"));
  EXPECT_TRUE(Eventually([&] { return Running("FROM STDIN") == 0; }));
  EXPECT_EQ(sql().Number("SELECT count(*) FROM wide"), 0);
}

TEST_F(CopyInCommandTest, ASignalThatAlsoEndsThePipeIsNotTheEndOfTheData) {
  // The writer signals the command and leaves at once, as both do at Ctrl-C.
  for (int i = 0; i < 5; ++i) {
    const Finished run =
        RunToEnd(FedBy("echo id; seq 100000; sleep 0.1; kill -TERM $$", "copy in t"), Options());
    EXPECT_EQ(run.exit_code, 128 + SIGTERM) << run;
    EXPECT_EQ(Rows(), 0);
  }
}

TEST_F(CopyInCommandTest, ProgressAppearsOnATerminal) {
  const std::string slow = "echo id; seq 100000; sleep 1.5; echo 0";
  const Finished run =
      RunToEnd({"/usr/bin/script", "-qefc", "(" + slow + ") | '" + CommandBinary() + "' copy in t",
                "/dev/null"},
               Options());
  EXPECT_THAT(run.out, ContainsRegex("\r0\\.[0-9] MB, [0-9]+s *\r +\rLoaded 100001 rows"));
}

}  // namespace
}  // namespace pgkeel::test
