#include "client/command/script/script.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include <algorithm>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "client/command/io/source.h"
#include "client/command/looks_like_read.h"

namespace pgkeel::command {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::StartsWith;

// The statements and their COPY data, or one string with the problem and its line. The text is
// supplied in pieces of that size.
std::vector<std::string> Split(const std::string& text, std::size_t piece = 1 << 16) {
  std::size_t at = 0;
  ScriptReader reader(
      "", [&] { return text.substr(std::min(std::exchange(at, at + piece), text.size()), piece); });
  std::vector<std::string> parts;
  while (const std::optional<ScriptStatement> statement = reader.Next()) {
    parts.push_back(statement->sql);
    if (!statement->has_copy_data) continue;
    std::string& data = parts.emplace_back();
    for (auto more = reader.NextCopyData(); !more.empty(); more = reader.NextCopyData())
      data += more;
  }
  if (const auto& problem = reader.problem()) return {problem->place + ": " + problem->message};
  return parts;
}

ScriptPlan PlanOf(const std::string& text) {
  ScriptReader reader("", WholeText(text));
  reader.ReadToEnd();
  EXPECT_FALSE(reader.problem().has_value()) << text;
  return reader.plan();
}

const std::vector<std::string>& WholeStatements() {
  static const std::vector<std::string> statements = {
      R"(SELECT 'a;''b', "c;""d", E'\';', U&'\0061;', U&"x;", '\')",
      "SELECT 1 /* ; /* nested ; */ ; */ + -- ;\n 2",
      "DO $$ BEGIN PERFORM 1; END; $$",
      "SELECT $a1$ ; $a2$ ; $a1$, $1, a$b$",
      "SELECT 'é日本;'",
      "CREATE RULE r AS ON INSERT TO t DO ALSO (NOTIFY a; NOTIFY b)",
      "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; END",
      "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1 AS end; SELECT t.case FROM t; END",
      "create or replace procedure p(begin int) begin /* empty */ atomic end",
      "CREATE FUNCTION begin() RETURNS int RETURN 1",
      "SELECT begin atomic FROM t",
      "SELECT 1_000_000, 0xFF, 0b1_0, 1.5_0e1_0",
      R"(SELECT E'\xff\u12\0', '1st')",
      "SELECT * FROM JSON_TABLE(j, '$[*]' COLUMNS (a int PATH '$.a')) FUTURE SYNTAX",
      "ROLLBACK TO SAVEPOINT s",
      "(SELECT 1)",
      "nonsense",
  };
  return statements;
}

TEST(Script, SplitsOnlyWherePostgresWould) {
  for (const std::string& sql : WholeStatements()) {
    EXPECT_THAT(Split(sql + ";\n" + sql), ElementsAre(sql, sql));
  }
}

RC_GTEST_PROP(Script, AnySequenceOfStatementsComesBack, ()) {
  const auto statements =
      *rc::gen::container<std::vector<std::string>>(rc::gen::elementOf(WholeStatements()));
  std::string text;
  for (const std::string& sql : statements) {
    text += sql + *rc::gen::element<std::string>(";", " ;\r\n", ";;", "; -- it's\n", ";/*;*/");
  }
  RC_ASSERT(Split(text) == statements);
}

TEST(Script, ALargeFileSplitsLikeASmallOne) {
  std::vector<std::string> statements;
  for (int i = 0; i < 2000; ++i) {
    statements.insert(statements.end(), WholeStatements().begin(), WholeStatements().end());
    if (i == 1000) statements.push_back("SELECT '" + std::string(1 << 20, ';') + "'");
  }
  std::string text;
  for (const std::string& sql : statements) text += sql + ";\n";
  EXPECT_TRUE(Split(text) == statements);
}

TEST(Script, CommentsAloneAreNoStatement) {
  EXPECT_THAT(Split(""), IsEmpty());
  EXPECT_THAT(Split("-- a\n;/* b */;\n-- c"), IsEmpty());
}

TEST(Script, AnOpenQuoteIsReportedAtItsLineWhateverTheLineEnds) {
  for (const std::string end : {"\n", "\r\n", "\r"}) {
    EXPECT_THAT(Split("SELECT 'ééééééééé';" + end + end + "SELECT 'a;" + end + "SELECT 2;"),
                ElementsAre("line 3: unterminated quoted string"));
  }
  EXPECT_THAT(Split("DO $x$ a; $y$;"), ElementsAre("line 1: unterminated dollar-quoted string"));
  EXPECT_THAT(Split("SELECT 1;\n/* a"), ElementsAre("line 2: unterminated /* comment"));
}

TEST(Script, ANulIsRefusedRatherThanCuttingTheFile) {
  EXPECT_THAT(Split(std::string("SELECT 1;\nDELETE FROM t\0 WHERE false", 36)),
              ElementsAre("line 2: SQL cannot hold a NUL character"));
}

TEST(Script, ABeginAndCommitAroundTheFileBecomeItsOptions) {
  const auto script = PlanOf(
      "SET a.b = 1; START TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY; SELECT 1; END");
  EXPECT_EQ(script.statements, 2);
  EXPECT_EQ(script.isolation, v1::ISOLATION_REPEATABLE_READ);
  EXPECT_TRUE(script.read_only);
  EXPECT_FALSE(script.roll_back);
  EXPECT_TRUE(PlanOf("begin; SELECT 1; rollback work;").roll_back);
}

TEST(Script, TheLastWordOfABeginOnDeferringHolds) {
  EXPECT_TRUE(PlanOf("BEGIN READ ONLY, DEFERRABLE; END").deferrable);
  EXPECT_FALSE(PlanOf("BEGIN DEFERRABLE NOT DEFERRABLE; END").deferrable);
  EXPECT_FALSE(PlanOf("BEGIN; END").deferrable);
}

TEST(Script, AnyOtherTransactionControlIsRefused) {
  EXPECT_THAT(Split("BEGIN;\nSELECT 1;\nCOMMIT;\nSELECT 2;"),
              ElementsAre(StartsWith("line 3: a script is one transaction")));
  EXPECT_THAT(Split("SELECT 1;\nBEGIN;\nROLLBACK;"),
              ElementsAre(StartsWith("line 2: a script is one transaction")));
  EXPECT_THAT(Split("BEGIN;\nSELECT 1;"), ElementsAre(HasSubstr("has no COMMIT")));
  EXPECT_THAT(Split("BEGIN\nDELETE FROM t; COMMIT"), ElementsAre(StartsWith("line 2: a script's")));
}

TEST(Script, PsqlCommandsAreRefusedByNameUnlessTheyChangeNothing) {
  EXPECT_THAT(Split("SELECT 1;\n\\echo it's\nSELECT 2;"),
              ElementsAre(StartsWith("line 2: \\echo is a psql command")));
  EXPECT_THAT(Split("SELECT 1 \\x"), ElementsAre(StartsWith("line 1: \\x is a psql command")));
  EXPECT_THAT(Split("\\restrict 1aB\r\n\\set ON_ERROR_STOP on\nSELECT 1;\n\\unrestrict 1aB"),
              ElementsAre("SELECT 1"));
}

TEST(Script, CopyDataIsNotMistakenForSql) {
  EXPECT_THAT(Split("COPY t (a) FROM stdin; -- rows\nO'Brien;\n\\\\.\n\\.x\n\\.\nSELECT 1"),
              ElementsAre("COPY t (a) FROM stdin", "O'Brien;\n\\\\.\n\\.x\n", "SELECT 1"));
  EXPECT_THAT(Split("copy t from STDIN;\r\n1\r\n\\.\r\ncopy t from STDIN;\r\n\\."),
              ElementsAre("copy t from STDIN", "1\r\n", "copy t from STDIN", ""));
  EXPECT_THAT(Split("COPY (SELECT * FROM stdin) TO '/x';\nSELECT 1"), testing::SizeIs(2));
}

TEST(Script, CopyDataThatIsCutShortOrMisplacedIsRefused) {
  EXPECT_THAT(Split("SELECT 1;\nCOPY t FROM stdin;\n1\n2\n"),
              ElementsAre(StartsWith("line 2: this COPY's data has no line \\.")));
  EXPECT_THAT(Split("COPY t FROM stdin"), ElementsAre(HasSubstr("cut short")));
  EXPECT_THAT(Split("COPY t FROM stdin; SELECT 1;\n\\.\n"), ElementsAre(HasSubstr("next line")));
}

TEST(Script, DataAndLineNumbersSurviveAnyCutOfALargeFile) {
  std::string text;
  std::vector<std::string> parts;
  std::size_t lines = 1;
  for (const std::size_t rows : {0, 1, 52'427, 52'428, 52'429, 200'000, 3}) {
    std::string data;
    for (std::size_t i = 0; i < rows; ++i) data += "'\\.\r\n";
    text += "COPY t FROM stdin;\r\n" + data + "\\.\r\n";
    parts.insert(parts.end(), {"COPY t FROM stdin", data});
    lines += rows + 2;
  }
  for (const std::size_t piece : {1, 7, 4096, 1 << 20}) {
    EXPECT_TRUE(Split(text, piece) == parts) << piece;
    EXPECT_THAT(Split(text + "SELECT '", piece),
                ElementsAre(StartsWith("line " + std::to_string(lines) + ": unterminated")));
  }
}

TEST(Script, OnlyWhatATransactionCannotRunNeedsASession) {
  EXPECT_FALSE(PlanOf("SET client_encoding = 'LATIN1'; SET a = 1; INSERT INTO t VALUES (1);"
                      "SELECT pg_catalog.set_config('search_path', '', false)")
                   .needs_session);
  EXPECT_TRUE(PlanOf("RESET a").needs_session);
  EXPECT_TRUE(PlanOf("COPY t FROM stdin;\n\\.\n").needs_session);
}

TEST(Script, OnlyLargeObjectsMayHaveATransactionOfTheirOwn) {
  const std::string open = "SELECT 1;\nBEGIN;\nSELECT pg_catalog.lo_open('1', 131072);\n";
  EXPECT_THAT(Split(open + "COMMIT; SELECT 2"),
              ElementsAre("SELECT 1", StartsWith("SELECT pg_catalog.lo_open"), "SELECT 2"));
  for (const char* rest : {"", "ROLLBACK;", "DELETE FROM t; COMMIT;"}) {
    EXPECT_THAT(Split(open + rest), ElementsAre(StartsWith("line 2: a script is one")));
  }
}

TEST(Script, NothingMayEndASessionsTransactionHalfWay) {
  for (const std::string sql : {"COMMIT AND CHAIN", "END WORK AND NO CHAIN", "ABORT AND CHAIN",
                                "PREPARE TRANSACTION 'x'", "COPY t TO STDOUT"}) {
    EXPECT_THAT(Split("SELECT 1;\n" + sql + ";\nRESET a"), ElementsAre(StartsWith("line 2: ")));
  }
  EXPECT_THAT(Split("RESET a; ROLLBACK WORK TO s; ROLLBACK TO s"), testing::SizeIs(3));
}

TEST(Script, ADumpWithoutItsLastCommentIsCutShort) {
  const std::string dump = "--\n-- PostgreSQL database dump\n--\nCOPY t FROM stdin;\n\\.\n";
  EXPECT_THAT(Split(dump), ElementsAre(HasSubstr("cut short")));
  EXPECT_THAT(Split(dump + "--\n-- PostgreSQL database dump complete\n", 3), testing::SizeIs(2));
  const std::string whole = dump + "-- PostgreSQL database dump complete\n";
  for (const std::size_t piece : {1, 7, 4096}) {
    EXPECT_THAT(Split(whole + whole, piece), testing::SizeIs(4));
    EXPECT_THAT(Split(dump + whole, piece), ElementsAre(HasSubstr("cut short")));
  }
}

TEST(Script, OnlyAnOpeningSetDeclaresTheEncoding) {
  EXPECT_EQ(
      DeclaredEncoding("-- caf\xe9\n\\restrict a\nSET a = 0;\nSET client_encoding = 'LATIN1';"),
      "LATIN1");
  EXPECT_EQ(DeclaredEncoding("SELECT $$\nSET client_encoding = 'LATIN1';\n$$"), "");
  EXPECT_THAT(Split("SET client_encoding TO WIN1252"),
              ElementsAre("SET LOCAL client_encoding TO 'UTF8'"));
}

TEST(Script, SetLastsForTheScript) {
  EXPECT_THAT(Split("SET a = 1; set session a = 1; SET SESSION AUTHORIZATION u; SET local.a = 1;"
                    "SET LOCAL a = 1; SET CONSTRAINTS ALL DEFERRED; UPDATE t SET a = 1"),
              ElementsAre("SET LOCAL a = 1", "set LOCAL   a = 1",
                          "SET LOCAL SESSION AUTHORIZATION u", "SET LOCAL local.a = 1",
                          "SET LOCAL a = 1", "SET CONSTRAINTS ALL DEFERRED", "UPDATE t SET a = 1"));
}

TEST(SqlScanner, TellsReadsFromWrites) {
  EXPECT_TRUE(LooksLikeRead("-- delete\nSELECT 'update' FROM t"));
  EXPECT_FALSE(LooksLikeRead("WITH d AS (DELETE FROM t RETURNING *) SELECT * FROM d"));
  EXPECT_FALSE(LooksLikeRead("EXPLAIN ANALYZE INSERT INTO t VALUES (1)"));
  EXPECT_FALSE(LooksLikeRead("CALL p()"));
}

TEST(Source, TheCaretStandsUnderThePlaceDespiteWideAndControlCharacters) {
  const Source source{.name = "a.sql", .text = "--\n\t'日本\x1b' oops\r\nx"};
  EXPECT_EQ(source.Place(source.text.find("oops")), "a.sql:2");
  EXPECT_EQ(source.Excerpt(source.text.find("oops")),
            "     '日本\\x1b' oops\n"
            "                ^\n");
}

TEST(Source, AnInvisibleCharacterIsNamed) {
  EXPECT_THAT(Source{.text = "SELECT\u00a01"}.Excerpt(0), HasSubstr("SELECT<no-break space>1"));
}

TEST(Source, ALongLineIsCutAroundThePlace) {
  const Source source{.text = std::string(500, 'a') + "X" + std::string(500, 'b')};
  EXPECT_EQ(source.Excerpt(500), "    ..." + std::string(50, 'a') + "X" + std::string(21, 'b') +
                                     "...\n" + std::string(57, ' ') + "^\n");
}

TEST(Source, TheEndOfInputIsShownAfterTheLastWord) {
  const Source source{.text = "SELECT 1 +\n\n"};
  EXPECT_EQ(source.Place(source.text.size()), "line 1");
  EXPECT_EQ(source.Excerpt(source.text.size()), "    SELECT 1 +\n              ^\n");
}

}  // namespace
}  // namespace pgkeel::command
