#include "client/command/arguments/arguments.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <sys/mman.h>

#include <chrono>
#include <cstdint>
#include <limits>
#include <optional>
#include <string>
#include <vector>

#include "client/command/format/report.h"
#include "pgkeel/failure.h"
#include "pgkeel/statement.h"
#include "tests/support/loopback.h"
#include "tests/support/temp_dir.h"
#include "tests/support/values.h"

namespace pgkeel::test {
namespace {

using command::ExitCode;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::Not;
using testing::Pair;

struct Parsed {
  command::Arguments arguments;
  std::optional<ExitCode> exit_code;
  std::string printed;
};

Parsed Parse(std::vector<const char*> words) {
  words.insert(words.begin(), {"pgkeel", "--address", "127.0.0.1:1"});
  const Descriptor file(memfd_create("output", MFD_CLOEXEC));
  command::Output output(file.get());
  const auto result = command::ParseArguments(words, output, output);
  Parsed parsed{.printed = ReadFile("/proc/self/fd/" + std::to_string(file.get()))};
  if (const auto* arguments = std::get_if<command::Arguments>(&result)) {
    parsed.arguments = *arguments;
  } else {
    parsed.exit_code = std::get<ExitCode>(result);
  }
  return parsed;
}

TEST(Arguments, ParametersKeepTheirOrderAcrossKinds) {
  const TempDir folder;
  const std::string path = folder.Write("blob", "\xff\xfe\n");
  EXPECT_THAT(Parse({"query", "-p", "a", "--param-null", "--param-hex", "\\x00FF", "x", "-p", "b",
                     "--param-null", "--param-file", path.c_str(), "--param-hex", ""})
                  .arguments.params,
              ElementsAre(Text("a"), Null(), Bytes(std::string("\0\xff", 2)), Text("b"), Null(),
                          Bytes("\xff\xfe\n"), Bytes("")));
}

TEST(Arguments, TextParametersAreTakenAsTyped) {
  for (const char* text : {"", "{}", "[a,b]", "-5", "--raw", "NULL", "%%", "a b", "query", "--"}) {
    const Parsed parsed = Parse({"query", "x", "-p", text, "-p", "z"});
    EXPECT_THAT(parsed.arguments.params, ElementsAre(Text(text), Text("z"))) << parsed.printed;
  }
}

TEST(Arguments, ArrayParametersKeepDigitsNullsAndNesting) {
  EXPECT_THAT(
      Parse({"query", "x", "--param-array",
             R"([[0.10000000000000000001, 99999999999999999999], [null, "NULL"]])", "--param-array",
             "[]"})
          .arguments.params,
      ElementsAre(Array({Array({Text("0.10000000000000000001"), Text("99999999999999999999")}),
                         Array({Null(), Text("NULL")})}),
                  Array({})));
}

TEST(Arguments, ATypeBelongsToTheParameterBeforeIt) {
  const Parsed parsed =
      Parse({"query", "x", "-p", "a", "--param-null", "--param-type", "Date", "--param-array",
             "[1]", "--param-type=int8[]", "-p", "b", "--param-type", "4294967295", "-p", "c"});
  EXPECT_THAT(parsed.arguments.param_types, ElementsAre(0, 1082, 1016, 4294967295))
      << parsed.printed;
  EXPECT_EQ(parsed.arguments.params.size(), 5);
  EXPECT_THAT(Parse({"query", "x", "-p", "1"}).arguments.param_types, ElementsAre());
}

TEST(Arguments, SqlMayStartWithAComment) {
  for (const char* sql : {"-- note\nSELECT 1", "--note\nSELECT 1", "--a=b\nSELECT 1"}) {
    const Parsed parsed = Parse({"query", sql});
    EXPECT_EQ(parsed.arguments.sql, sql) << parsed.printed;
  }
}

TEST(Arguments, OptionsReachTheCall) {
  const command::Arguments arguments =
      Parse({"-t", "9", "script", "a.sql", "--timeout=250ms", "--read-only", "--isolation",
             "Repeatable Read", "--set", "a=b=c", "--set", "d=", "-a", "[::1]:2", "--deferrable"})
          .arguments;
  EXPECT_EQ(arguments.action, command::Action::kScript);
  EXPECT_EQ(arguments.client.address, "[::1]:2");
  EXPECT_EQ(arguments.call.timeout, std::chrono::milliseconds(250));
  EXPECT_TRUE(arguments.call.read_only);
  EXPECT_TRUE(arguments.call.deferrable);
  EXPECT_EQ(arguments.call.isolation, v1::ISOLATION_REPEATABLE_READ);
  EXPECT_THAT(arguments.call.settings, ElementsAre(Pair("a", "b=c"), Pair("d", "")));
}

TEST(Arguments, EachMistakeIsNamed) {
  const std::vector<std::pair<std::vector<const char*>, std::string>> mistakes = {
      {{"query", "x", "--timeout", "0"}, "--timeout"},
      {{"query", "x", "--timeout", "\x1b[2J"}, "\\x1b[2J"},
      {{"query", "x", "--max-rows", "-1"}, "--max-rows"},
      {{"query", "x", "--set", "a"}, "NAME=VALUE"},
      {{"query", "x", "--isolation", "high"}, "serializable"},
      {{"query", "x", "--raw"}, "--format csv"},
      {{"query", "x", "-f", "y"}, "excludes"},
      {{"query", "SELECT", "1"}, "not expected"},
      {{"query", "x", "-p", "a", "--param-hex", "abc"}, "($2)"},
      {{"query", "x", "--param-array", "{1,2}"}, "JSON array"},
      {{"query", "x", "--param-array", "1"}, "JSON array"},
      {{"query", "x", "--param-array", "[{}]"}, "object"},
      {{"query", "x", "--param-array", "[[[[[[[1]]]]]]]"}, "6 dimensions"},
      {{"query", "x", "--param-type", "int4", "-p", "1"}, "after its parameter"},
      {{"query", "x", "-p", "1", "--param-type", "int4", "--param-type", "int8"}, "already has"},
      {{"query", "x", "-p", "1", "-p", "2", "--param-type", "mood"}, "($2): 'mood' is not"},
      {{"query", "x", "-p", "1", "--param-type", ""}, "'' is not"},
      {{"query", "x", "-p", "1", "--param-type", "-1"}, "'-1' is not"},
      {{"query", "x", "-p", "1", "--param-type", "[]"}, "'[]' is not"},
      {{"query", "x", "-p", "1", "--param-type", "\x1b[2J"}, "'\\x1b[2J' is not"},
      {{"query", "x", "-p", "1", "--param-type", "4294967296"}, "largest OID"},
      {{"query", "x", "-p", "1", "--param-type", "varchar(10)"}, "length or precision"},
      {{"health", "--format", "csv"}, "--format"},
      {{"health", "-a", "localhost"}, "host:port"},
      {{"health", "-a", "localhost:65536"}, "host:port"},
      {{"stats", "--interval", "1"}, "--watch"},
      {{"script"}, "required"},
      {{"qeury", "SELECT 1", "--format", "csv"}, "'qeury' was not expected; did you mean 'query'?"},
      {{"reset"}, "did you mean 'reset-pool'?"},
      {{"spool", "lsit"}, "did you mean 'list'?"},
      {{"frobnicate"}, "the subcommands are query, script"},
      {{"SELECT 1"}, "put 'query' before it"},
      {{"dump.sql"}, "put 'script' before it"},
      {{"postgresql://app:hunter2@db/shop"}, "not shown"},
      {{"query", "--fromat", "csv", "SELECT 1"}, "did you mean --format?"},
      {{"query", "--fromat", "csv", "-f", "a.sql"}, "did you mean --format?"},
      {{"script", "a.sql", "--readonly"}, "did you mean --read-only?"},
      {{"spool", "drop", "--al"}, "did you mean --all?"},
      {{"health", "--tokne=hunter2"}, "'--tokne' was not expected; did you mean --token?"},
      {{"health", "--watch"}, "it goes after one of: stats"},
      {{"pause", "--limit", "0"}, "not a duration above zero"},
      {{"cancel"}, "id is required"},
      {{"cancel", "1.5e18"}, "not a call's id"},
      {{"top", "--count", "2", "--watch"}, "excludes"},
      {{"calls", "--raw"}, "--raw needs --format csv"},
      {{"get-write", "k", "--caller", ""}, "the value is empty"},
      {{"--format", "csv", "query", "x"}, "it goes after one of: query, script"},
      {{"query", "x", "-format", "csv"}, "--format needs both of its dashes"},
      {{}, "Usage"},
  };
  for (const auto& [words, expected] : mistakes) {
    const Parsed parsed = Parse(words);
    EXPECT_EQ(parsed.exit_code, ExitCode::kBadInput) << expected;
    EXPECT_THAT(parsed.printed, HasSubstr(expected));
  }
}

TEST(Arguments, ADatabaseUrlGivenAsTheAddressIsNotEchoed) {
  const Parsed parsed = Parse({"health", "-a", "postgresql://user:secret@localhost:5432"});
  EXPECT_EQ(parsed.exit_code, ExitCode::kBadInput);
  EXPECT_THAT(parsed.printed, Not(HasSubstr("secret")));
}

TEST(Arguments, ADriversUrlIsAnAddressUnlessSomeOfItWouldBeLost) {
  const auto address = [](const char* url) {
    return Parse({"health", "-a", url}).arguments.client.address;
  };
  EXPECT_EQ(address("pgkeel://localhost:7"), "localhost:7");
  EXPECT_EQ(address("postgresql+pgkeel://localhost/,pgkeel://[::1]"),
            "localhost:50051,[::1]:50051");
  for (const char* url : {"pgkeel://:secret@localhost:7", "pgkeel://localhost:7?tls=true"}) {
    const Parsed parsed = Parse({"health", "-a", url});
    EXPECT_EQ(parsed.exit_code, ExitCode::kBadInput);
    EXPECT_THAT(parsed.printed, testing::AllOf(HasSubstr("--tls"), Not(HasSubstr("secret"))));
  }
}

TEST(Arguments, HelpAndVersionSucceed) {
  EXPECT_THAT(Parse({"--help"}).printed, HasSubstr("Exit codes"));
  EXPECT_THAT(Parse({"query", "--help"}).printed, HasSubstr("--param-null"));
  EXPECT_THAT(Parse({"--version"}).printed, testing::MatchesRegex("pgkeel [0-9.]+\n"));
  EXPECT_EQ(Parse({"script", "--help"}).exit_code, ExitCode::kSuccess);
}

TEST(Report, TheOutcomeDecidesTheExitCodeBeforeTheCodeDoes) {
  v1::Failure failure;
  for (int code = v1::FailureCode_MIN; code <= v1::FailureCode_MAX + 1; ++code) {
    failure.set_code(static_cast<v1::FailureCode>(code));
    failure.set_outcome(v1::OUTCOME_UNKNOWN);
    EXPECT_EQ(command::ExitCodeFor(failure), ExitCode::kOutcomeUnknown);
    failure.set_outcome(v1::OUTCOME_COMMITTED);
    EXPECT_EQ(command::ExitCodeFor(failure), ExitCode::kCommittedWithoutResult);
    failure.set_outcome(v1::OUTCOME_ROLLED_BACK);
    EXPECT_THAT(static_cast<int>(command::ExitCodeFor(failure)), testing::AnyOf(1, 2, 3, 4, 7));
  }
}

TEST(Report, TextFromTheDatabaseCannotActOnATerminalOrPoseAsAField) {
  v1::Failure failure;
  failure.set_message("\x1b]0;title\a");
  failure.mutable_postgres()->set_detail("a\n  Outcome:    committed");
  const std::string report = command::FailureReport(failure);
  EXPECT_THAT(report, HasSubstr("\\x1b]0;title\\x07"));
  EXPECT_THAT(report, Not(HasSubstr("\n  Outcome:    committed")));
}

v1::Failure FailureInAFunction(int notices) {
  v1::Failure failure;
  failure.set_code(v1::FAILURE_CODE_QUERY_ERROR);
  failure.set_outcome(v1::OUTCOME_ROLLED_BACK);
  failure.set_message("No.");
  failure.mutable_postgres()->set_datatype("price\a");
  failure.mutable_postgres()->set_internal_query("SELECT\x1b[2J");
  failure.mutable_postgres()->set_context("inner\nouter\r");
  for (int n = 1; n <= notices; ++n) {
    v1::Diagnostic& notice = *failure.add_notices();
    notice.set_severity("NOTICE");
    notice.set_message("step\t" + std::to_string(n));
  }
  return failure;
}

TEST(Report, AFailureFollowsItsNoticesAndSaysWhereItArose) {
  EXPECT_EQ(command::FailureReport(FailureInAFunction(2)), R"(NOTICE: step\t1
NOTICE: step\t2
pgkeel: [query_error] No.
  Data type:  price\x07
  Query:      SELECT\x1b[2J
  Context:    inner
              outer\r
  Outcome:    rolled_back (nothing was committed)
)");
}

TEST(Describe, KeepsTheContextAndTheFirstNoticesOnOneLine) {
  EXPECT_EQ(Describe(FailureInAFunction(5)),
            R"([query_error] No. (outcome: rolled_back) (data type: price\x07) )"
            R"((query: SELECT\x1b[2J) (context: inner\nouter\r) )"
            R"((NOTICE: step\t1) (NOTICE: step\t2) (NOTICE: step\t3) (more notices: 2))");
  v1::Failure plain = FailureInAFunction(0);
  plain.clear_postgres();
  EXPECT_EQ(Describe(plain), "[query_error] No. (outcome: rolled_back)");
}

TEST(Sql, ListsTypesUpToTheLastOneGiven) {
  const v1::Statement statement =
      pgkeel::Sql("x", 1, Typed(nullptr, TypeOid::kDate), 2, Typed("a", TypeOid{70000}), 3);
  EXPECT_THAT(statement.params(), ElementsAre(Int(1), Null(), Int(2), Text("a"), Int(3)));
  EXPECT_THAT(statement.param_types(), ElementsAre(0, 1082, 0, 70000));
  EXPECT_THAT(pgkeel::Sql("x", 1).param_types(), ElementsAre());
}

TEST(Sql, MakesValuesFromCppTypes) {
  const char* const no_text = nullptr;
  const v1::Statement statement = pgkeel::Sql(
      "x", true, -1, std::numeric_limits<std::uint64_t>::max(), 0.5F, "a", std::string("b"),
      no_text, nullptr, std::optional<int>(), std::optional<int>(2), pgkeel::Bytes("c"),
      std::vector<bool>{true}, std::vector<std::vector<std::optional<int>>>{{1, std::nullopt}});
  EXPECT_THAT(statement.params(),
              ElementsAre(Bool(true), Int(-1), Text("18446744073709551615"), Double(0.5), Text("a"),
                          Text("b"), Null(), Null(), Null(), Int(2), Bytes("c"),
                          Array({Bool(true)}), Array({Array({Int(1), Null()})})));
}

}  // namespace
}  // namespace pgkeel::test
