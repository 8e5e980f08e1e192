// pgkeel copy out.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <filesystem>
#include <iterator>
#include <string>

#include "tests/client/command_fixture.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::HasSubstr;
using testing::Not;

class CopyOutCommandTest : public CommandTest {
 protected:
  static constexpr const char* kFailsLate =
      "SELECT n + 0 / (100000 - n) AS id FROM generate_series(1, 100000) n";
  static constexpr const char* kNeverEnds =
      "SELECT generate_series(1, 10000000000), repeat('x', 10000)";

  static Words Joined(Words words, const Words& more) {
    words.insert(words.end(), more.begin(), more.end());
    return words;
  }
  std::ptrdiff_t Files() const {
    return std::distance(std::filesystem::directory_iterator(folder().path()), {});
  }
};

TEST_F(CopyOutCommandTest, EveryFormatLoadsBackUnchanged) {
  sql().Exec(R"(
      CREATE TABLE original (id int, a text, b bytea, c numeric, d date,
                             g int GENERATED ALWAYS AS (id + 1) STORED) PARTITION BY LIST (id);
      CREATE TABLE rest PARTITION OF original DEFAULT;
      INSERT INTO original SELECT n, a, '\x00ff', -1.234, '2024-02-01' FROM unnest(ARRAY[
        NULL, '', '\.', E'a\r\n\\.\nb', '=1+1', ' "q", ''s'';	t\ ', 'é日本', '\N', 'NULL'])
        WITH ORDINALITY u(a, n);
      CREATE TABLE loaded (LIKE original INCLUDING GENERATED))");
  const std::string file = folder().Path("export");
  for (const Words& layout :
       {Words{"--format", "csv"}, Words{"--format", "text"}, Words{"--format", "binary"},
        Words{"--format", "csv", "--encoding", "UTF-16", "--delimiter", "tab", "--quote", "'",
              "--escape", "\\", "--null", "NULL", "--no-header"}}) {
    const Words raw = layout[1] == "csv" ? Words{"--raw"} : Words{};
    const Finished out = Pgkeel(Joined(Joined({"copy", "out", "original", file}, layout), raw));
    EXPECT_EQ(out.err, "Exported 9 rows.\n");
    sql().Exec("DELETE FROM loaded");
    const Finished in = Pgkeel(Joined({"copy", "in", "loaded"}, layout), ReadFile(file));
    EXPECT_EQ(in.exit_code, 0) << in;
    EXPECT_EQ(sql().Rows("SELECT l::text FROM loaded l ORDER BY id"),
              sql().Rows("SELECT o::text FROM original o ORDER BY id"));
  }
}

TEST_F(CopyOutCommandTest, CsvIsGuardedExactlyAsAQuerysIs) {
  const std::string query =
      R"(SELECT '=1+1' AS "@a", '-5' b, -1.5 c, '-Infinity'::float8 d, 'x;=cmd' e, E'\t1' f,
         ' +"q"' g, NULL h, '' i, '＝1' j; -- the end)";
  std::string expected = Pgkeel({"query", query, "--format", "csv"}).out;
  std::erase(expected, '\r');
  EXPECT_THAT(expected, HasSubstr("\n'=1+1,-5,"));
  EXPECT_EQ(Pgkeel({"copy", "out", query}).out, expected);
  EXPECT_EQ(
      Pgkeel({"copy", "out", "SELECT '=1', NULL", "--no-header", "--quote", "'", "--null", "-"})
          .out,
      "'''=1',-\n");
}

TEST_F(CopyOutCommandTest, AnExportSaysThatItChangedCells) {
  const std::string query = "SELECT '+47 22 33' a, '=1' b, -1 c";
  for (Words words : {Words{"copy", "out", query}, Words{"query", query, "--format", "csv"},
                      Words{"script", "-", "--format", "csv"}}) {
    EXPECT_THAT(Pgkeel(words, query).err, AllOf(HasSubstr("changed 2 cells"), HasSubstr("--raw")));
    words.emplace_back("--raw");
    EXPECT_THAT(Pgkeel(words, query).err, Not(HasSubstr("warning")));
  }
}

TEST_F(CopyOutCommandTest, OptionsShapeTheFile) {
  Options();  // makes the table
  sql().Exec("INSERT INTO t VALUES (1); CREATE VIEW v AS SELECT id, 'é' AS \"Name\" FROM t");
  EXPECT_EQ(Pgkeel({"copy", "out", "v", "--columns", "\"Name\",id", "--force-quote", "id", "--bom",
                    "--delimiter", ";"})
                .out,
            "\xEF\xBB\xBFName;id\né;\"1\"\n");
  EXPECT_EQ(Pgkeel({"copy", "out", "v", "--encoding", "LATIN1", "--no-header"}).out, "1,\xE9\n");
  const Finished lacking = Pgkeel({"copy", "out", "SELECT '€'", "--encoding", "LATIN1"});
  EXPECT_EQ(lacking.exit_code, 2);
  EXPECT_THAT(lacking.err, HasSubstr("line 2 has a character that the encoding lacks"));
}

TEST_F(CopyOutCommandTest, AQueryStaysInsideItsCopy) {
  for (const char* subject : {"SELECT 1) TO STDOUT --", "SELECT 1; SELECT 2", "SELECT '"}) {
    const Finished run = Pgkeel({"copy", "out", subject});
    EXPECT_EQ(run.exit_code, 2) << run;
  }
  EXPECT_THAT(Pgkeel({"copy", "out", "SELECT oops FROM t"}).err,
              HasSubstr("    SELECT oops FROM t\n           ^\n"));
}

TEST_F(CopyOutCommandTest, AFileIsReplacedOnlyByAWholeExport) {
  namespace fs = std::filesystem;
  const std::string file = folder().Write("old.csv", "old");
  fs::permissions(file, fs::perms::owner_read | fs::perms::owner_write);
  EXPECT_EQ(Pgkeel({"copy", "out", kFailsLate, file}).exit_code, 1);
  EXPECT_EQ(Pgkeel({"copy", "out", kFailsLate, folder().Path("new.csv")}).exit_code, 1);
  Process stopped(Command({"copy", "out", "SELECT pg_sleep(600)", file}), Options());
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));
  stopped.Signal(SIGTERM);
  EXPECT_EQ(stopped.Wait(), 128 + SIGTERM);
  EXPECT_EQ(ReadFile(file), "old");
  EXPECT_EQ(Files(), 1);

  fs::create_symlink(file, folder().Path("link"));
  EXPECT_EQ(Pgkeel({"copy", "out", "SELECT 1 AS n", folder().Path("link")}).exit_code, 0);
  EXPECT_EQ(ReadFile(file), "n\n1\n");
  EXPECT_EQ(fs::status(file).permissions(), fs::perms::owner_read | fs::perms::owner_write);
  EXPECT_EQ(Files(), 2);
}

TEST_F(CopyOutCommandTest, AFailedExportOnStandardOutputCannotBeLoaded) {
  for (const char* format : {"csv", "text", "binary"}) {
    const Finished out = Pgkeel({"copy", "out", kFailsLate, "--format", format});
    EXPECT_EQ(out.exit_code, 1);
    ASSERT_GT(out.out.size(), 1000);
    EXPECT_THAT(out.out.substr(out.out.size() - 70), HasSubstr("INCOMPLETE"));
    EXPECT_NE(Pgkeel({"copy", "in", "t", "--format", format}, out.out).exit_code, 0) << format;
  }
  const std::string whole = Pgkeel({"copy", "out", "SELECT 1", "--format", "binary"}).out;
  EXPECT_THAT(
      Pgkeel({"copy", "in", "t", "--format", "binary"}, whole.substr(0, whole.size() - 2)).err,
      HasSubstr("cut short"));
  EXPECT_EQ(Rows(), 0);
}

TEST_F(CopyOutCommandTest, OutputThatFailsStopsTheExport) {
  EXPECT_EQ(Piped({"copy", "out", kNeverEnds}, "| head -1").exit_code, 141);
  const Finished full = Piped({"copy", "out", kNeverEnds}, "> /dev/full");
  EXPECT_EQ(full.exit_code, 8);
  EXPECT_THAT(full.err, HasSubstr("No space left"));
  EXPECT_EQ(Pgkeel({"copy", "out", "t", folder().Path("no/such.csv")}).exit_code, 8);
  EXPECT_TRUE(Eventually([&] { return Running("generate_series") == 0; }));
}

TEST_F(CopyOutCommandTest, MemoryDoesNotGrowWithTheExport) {
  ProcessOptions options = Options();
  options.environment["ASAN_OPTIONS"] = "quarantine_size_mb=1";
  Process run(
      {"/bin/bash", "-c", R"(exec "$0" copy out "$1" > /dev/null)", CommandBinary(), kNeverEnds},
      options);
  ASSERT_TRUE(Eventually(
      [&] {
        return sql().Number(
                   "SELECT coalesce(sum(bytes_processed), 0) FROM pg_stat_progress_copy"
                   " WHERE datname = current_database()") > 150'000'000;
      },
      5min))
      << run.Err();
  EXPECT_LT(run.PeakResidentBytes(), std::size_t{100} << 20);
}

TEST_F(CopyOutCommandTest, NoFormatSendsEscapeSequencesToATerminal) {
  const std::string command = "copy out 'SELECT chr(27) || chr(155) || 12345' --format ";
  for (const char* format : {"csv", "csv --raw", "text"}) {
    EXPECT_THAT(RunToEnd(OnTerminal(command + format), Options()).out,
                AllOf(HasSubstr("12345"), Not(HasSubstr("\x1b")), Not(HasSubstr("\u009b"))));
  }
  EXPECT_EQ(RunToEnd(OnTerminal(command + "binary"), Options()).exit_code, 2);
}

}  // namespace
}  // namespace pgkeel::test
