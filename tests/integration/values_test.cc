// Every type goes in and comes out exactly.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <google/protobuf/util/json_util.h>
#include <rapidcheck/gtest.h>

#include <cmath>
#include <limits>
#include <map>
#include <string>

#include "absl/strings/str_split.h"
#include "tests/support/paths.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

// A value of every built-in type that can be stored. Arrays are made from these.
const std::map<std::string, std::string>& Samples() {
  static const std::map<std::string, std::string> samples = {
      {"aclitem", "postgres=r/postgres"},
      {"bit", "1"},
      {"bool", "t"},
      {"box", "(3,4),(1,2)"},
      {"bpchar", "x"},
      {"bytea", "\\x00ff"},
      {"char", "c"},
      {"cid", "7"},
      {"cidr", "10.1.0.0/16"},
      {"circle", "<(1,2),3>"},
      {"date", "0044-03-15 BC"},
      {"datemultirange", "{[2020-01-01,2020-02-01)}"},
      {"daterange", "[2020-01-01,infinity)"},
      {"float4", "1.1754944e-38"},
      {"float8", "0.30000000000000004"},
      {"inet", "::1"},
      {"int2", "-32768"},
      {"int2vector", "1 2"},
      {"int4", "-2147483648"},
      {"int4multirange", "{[1,3),[5,7)}"},
      {"int4range", "empty"},
      {"int8", "-9223372036854775808"},
      {"int8multirange", "{}"},
      {"int8range", "[1,)"},
      {"interval", "-1 years +2 days -00:00:03.5"},
      {"json", R"({"a":  "\"b\\"})"},
      {"jsonb", R"({"a": [1, null]})"},
      {"jsonpath", R"($."a"[*])"},
      {"line", "{1,2,3}"},
      {"lseg", "[(1,2),(3,4)]"},
      {"macaddr", "08:00:2b:01:02:03"},
      {"macaddr8", "08:00:2b:01:02:03:04:05"},
      {"money", "12.34"},
      {"name", "NULL"},
      {"numeric", "12345678901234567890.1234567890"},
      {"nummultirange", "{[1.5,2.5]}"},
      {"numrange", "(1.5,2.5]"},
      {"oid", "4294967295"},
      {"oidvector", "1 2"},
      {"path", "[(1,2),(3,4)]"},
      {"pg_lsn", "16/B374D848"},
      {"pg_snapshot", "10:20:12,14"},
      {"point", "(1.5,-2)"},
      {"polygon", "((0,0),(1,1),(1,0))"},
      {"refcursor", "my cursor"},
      {"regclass", "pg_class"},
      {"regcollation", "\"C\""},
      {"regconfig", "english"},
      {"regdatabase", "postgres"},
      {"regdictionary", "simple"},
      {"regnamespace", "public"},
      {"regoper", "||/"},
      {"regoperator", "+(integer,integer)"},
      {"regproc", "now"},
      {"regprocedure", "abs(integer)"},
      {"regrole", "postgres"},
      {"regtype", "integer"},
      {"text", " {a,\"b\"}\\ é😀\n"},
      {"tid", "(1,2)"},
      {"time", "24:00:00"},
      {"timestamp", "2020-02-29 01:02:03.456789"},
      {"timestamptz", "-infinity"},
      {"timetz", "01:02:03+05:30"},
      {"tsmultirange", R"({["2020-01-01 00:00:00",)})"},
      {"tsquery", "'a' & !'b'"},
      {"tsrange", R"(["2020-01-01 00:00:00",))"},
      {"tstzmultirange", R"({["2020-01-01 00:00:00+00",)})"},
      {"tstzrange", R"(["2020-01-01 00:00:00+00",))"},
      {"tsvector", "'a':1 'b c':2"},
      {"txid_snapshot", "10:20:12,14"},
      {"uuid", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"},
      {"varbit", "0101"},
      {"varchar", ""},
      {"xid", "7"},
      {"xid8", "18446744073709551615"},
      {"xml", "<a b=\"c\">d</a>"}};
  return samples;
}

class ValuesTest : public ServerTest {
 protected:
  v1::Value Echo(const std::string& type, const v1::Value& value) {
    return Query(server(), "SELECT $1::" + type, {value}).Cell();
  }

  // Streamed rows are encoded by other code than a Query's.
  void ExpectSameWhenStreamed(const std::string& query) {
    std::vector<v1::StreamQueryResponse> messages;
    ASSERT_THAT(Stream(server(), query).Finish(&messages), Succeeds());
    v1::Result streamed;
    for (const v1::StreamQueryResponse& message : messages) streamed.MergeFrom(message.chunk());
    EXPECT_EQ(streamed.DebugString(), Query(server(), query).result().DebugString());
  }

  // Reads the type and its array through the service, writes them back as parameters, and has
  // PostgreSQL say whether anything changed.
  void ExpectRoundTrip(const std::string& type, const std::string& literal) {
    SCOPED_TRACE(type);
    sql().Exec("DROP TABLE IF EXISTS t; CREATE TABLE t (id int, one " + type + ", many " + type +
               "[])");
    sql().Exec(
        "INSERT INTO t SELECT 1, v, ARRAY[[v, NULL], [v, v]] FROM (SELECT $1::" + type + ") s(v)",
        {literal});
    const Answer read = Query(server(), "SELECT one, many FROM t");
    ASSERT_THAT(read, Succeeds());
    EXPECT_FALSE(read.result().columns(1).type_name().empty());
    const v1::Value& one = read.Cell(0, 0);
    EXPECT_EQ(read.Cell(0, 1), Array({Array({one, Null()}), Array({one, one})}));
    ExpectSameWhenStreamed("SELECT one, many FROM t");
    ASSERT_THAT(Query(server(), "INSERT INTO t VALUES (2, $1, $2)", {one, read.Cell(0, 1)}),
                Succeeds());
    const auto rows = sql().Rows("SELECT one, many FROM t ORDER BY id");
    EXPECT_EQ(rows.at(1), rows.at(0));
  }
};

TEST_F(ValuesTest, EveryBuiltInTypeAndItsArrayRoundTrip) {
  Start();
  const auto types = sql().Rows(R"(SELECT typname FROM pg_type
    WHERE typnamespace = 'pg_catalog'::regnamespace AND typtype IN ('b', 'r', 'm') AND typarray <> 0)");
  ASSERT_GT(types.size(), 70U);
  for (const auto& row : types) {
    const std::string& name = row[0];
    if (name == "gtsvector") continue;  // an index's internal form, which accepts no input
    ASSERT_TRUE(Samples().contains(name)) << "no sample of " << name;
    if (name.ends_with("vector") && name != "tsvector") {
      // ARRAY[] would take these for arrays and add a dimension.
      const v1::Value many = Array({Text("1 2"), Null()});
      EXPECT_EQ(Echo(name, Text("1 2")), Text("1 2"));
      EXPECT_EQ(Echo(name + "[]", many), many);
    } else {
      ExpectRoundTrip("pg_catalog.\"" + name + "\"", Samples().at(name));
    }
  }
  // The rest have no array and accept no input, but can be read.
  EXPECT_THAT(Query(server(), "SELECT ev_action FROM pg_rewrite LIMIT 1").Text(),
              testing::StartsWith("("));
}

TEST_F(ValuesTest, AStreamHasAQuerysValuesAtEveryLengthOfEncoding) {
  Start();
  ExpectSameWhenStreamed(R"(SELECT repeat('é', n / 2) || repeat('x', n % 2), NULL::int, NULL::text
    FROM (SELECT generate_series(0, 140) UNION ALL SELECT generate_series(16365, 16390)) s(n))");
  ExpectSameWhenStreamed(
      "SELECT 1::int8 << n, ~(1::int8 << n), n - 1 FROM generate_series(0, 63) n");
  ExpectSameWhenStreamed("SELECT FROM generate_series(1, 3)");
}

TEST_F(ValuesTest, TypesMadeAfterStartUpRoundTrip) {
  Start();
  sql().Exec(
      R"(CREATE TYPE mood AS ENUM ('so, so', 'NULL'); CREATE DOMAIN positive AS int CHECK (VALUE > 0);
    CREATE DOMAIN tiny AS positive; CREATE DOMAIN frame AS box; CREATE DOMAIN blob AS bytea;
    CREATE TYPE span AS RANGE (subtype = float8); CREATE TYPE pair AS (a text, b mood[]);
    CREATE DOMAIN numbers AS int[])");
  ExpectRoundTrip("mood", "so, so");
  ExpectRoundTrip("mood", "NULL");
  ExpectRoundTrip("tiny", "3");
  ExpectRoundTrip("frame", "(3,4),(1,2)");
  ExpectRoundTrip("blob", "\\x5c00");
  ExpectRoundTrip("span", "[1.5,2)");
  ExpectRoundTrip("span_multirange", "{[1.5,2)}");
  ExpectRoundTrip("pair", R"x(("a ""b""","{""so, so""}"))x");

  EXPECT_EQ(Echo("tiny[]", Array({Int(3)})), Array({Int(3)}));
  EXPECT_EQ(Echo("numbers", Array({Int(1), Int(2)})), Array({Int(1), Int(2)}));
  EXPECT_EQ(Echo("numbers[]", Array({Text("{1,2}"), Text("{3}")})),
            Array({Text("{1,2}"), Text("{3}")}));
  EXPECT_EQ(Query(server(), "SELECT 'NULL'::mood").result().columns(0).type_name(), "mood");
  EXPECT_EQ(Query(server(), "SELECT pg_typeof(1)").Cell(), Text("integer"));
  EXPECT_EQ(Query(server(), "SELECT ROW(1, 'a b')").Cell(), Text("(1,\"a b\")"));
}

TEST_F(ValuesTest, NumbersKeepEveryDigitAndTheirSpecialValues) {
  Start();
  using Limits = std::numeric_limits<double>;
  EXPECT_EQ(Query(server(), "SELECT 9007199254740993::int8").Cell(), Int(9007199254740993));
  for (const double number : {Limits::infinity(), -Limits::infinity(), Limits::quiet_NaN(), -0.0,
                              Limits::denorm_min(), Limits::max(), 0.1, 1e15, 123456789012345.0}) {
    EXPECT_EQ(Echo("float8", Double(number)), Double(number));
  }
  EXPECT_EQ(Echo("float4", Double(0.1)), Double(0.1));
  EXPECT_EQ(Echo("int", Double(1e6)), Int(1000000));
  for (const char* exact : {"12345678901234567890.1234567890", "NaN", "-Infinity"}) {
    EXPECT_EQ(Echo("numeric", Text(exact)), Text(exact));
  }
  EXPECT_EQ(Echo("bool", Bool(false)), Bool(false));
  EXPECT_EQ(Echo("text", Text("")), Text(""));
  EXPECT_EQ(Echo("text", Null()), Null());
}

TEST_F(ValuesTest, ArraysKeepTheirElementsShapeAndBounds) {
  Start();
  EXPECT_EQ(Query(server(), "SELECT ARRAY['a;b','NULL',NULL,'']").Cell(),
            Array({Text("a;b"), Text("NULL"), Null(), Text("")}));
  const v1::Value nulls = Array(std::vector(100, Null()));
  EXPECT_EQ(Echo("int[]", nulls), nulls);
  EXPECT_EQ(Echo("box[]", nulls), nulls);
  EXPECT_EQ(Echo("text[]", Array({})), Array({}));
  const v1::Value shifted = Array({Array({Int(1), Int(2)})}, {-5, 0});
  EXPECT_EQ(Echo("int[]", shifted), shifted);
  EXPECT_EQ(Query(server(), "SELECT ($1::int[])[-5][1]", {shifted}).Cell(), Int(2));
}

TEST_F(ValuesTest, AnyTextArraySurvivesPostgres) {
  Start();
  const auto piece =
      rc::gen::element<std::string>("\"", "\\", ",", ";", "{", "}", " ", "\n", "NULL", "é", "a");
  const auto text =
      rc::gen::map(rc::gen::container<std::vector<std::string>>(piece), [](const auto& pieces) {
        std::string joined;
        for (const std::string& one : pieces) joined += one;
        return joined;
      });
  EXPECT_TRUE(rc::check([&] {
    std::vector<v1::Value> elements;
    for (const std::string& one :
         *rc::gen::container<std::vector<std::string>>(rc::gen::scale(0.05, text))) {
      elements.push_back(*rc::gen::inRange(0, 8) == 0 ? Null() : Text(one));
    }
    const Answer answer =
        Query(server(), "SELECT e, $1 FROM unnest($1::text[]) e", {Array(elements)});
    RC_ASSERT(answer.result().rows_size() == std::ssize(elements));
    for (int i = 0; i < std::ssize(elements); ++i) {
      RC_ASSERT(answer.Cell(i, 0) == elements[i] && answer.Cell(i, 1) == Array(elements));
    }
  }));
}

TEST_F(ValuesTest, BytesAreIdenticalUnderBothOutputForms) {
  Start();
  std::string all;
  for (int i = 0; i < 256; ++i) all += static_cast<char>(i);
  for (const char* form : {"hex", "escape"}) {
    for (const v1::Value& value : {Bytes(all), Bytes(""), Bytes("\\x41"), Bytes("\\\\001\\"),
                                   Array({Bytes(all), Null(), Bytes("")})}) {
      v1::QueryRequest request = Request("SELECT $1", {value});
      (*request.mutable_options()->mutable_settings())["bytea_output"] = form;
      EXPECT_EQ(Query(server(), request).Cell(), value) << form;
    }
  }
}

TEST_F(ValuesTest, OutputIgnoresHowTheDatabaseAndEnvironmentAreConfigured) {
  const std::string odd =
      cluster().CreateDatabase("ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0");
  for (const char* setting :
       {"DateStyle = 'German'", "TimeZone = 'Asia/Tokyo'", "array_nulls = off",
        "IntervalStyle = sql_standard", "extra_float_digits = -5"}) {
    sql().Exec("ALTER DATABASE " + odd + " SET " + setting);
  }
  Start({{"DATABASE_URL", cluster().Url({.database = odd}) + "&options=-c%20work_mem%3D7MB"},
         {"PGTZ", "Europe/Rome"},
         {"PGDATESTYLE", "SQL"},
         {"PGCLIENTENCODING", "LATIN1"}});
  v1::QueryRequest request = Request(
      "SELECT to_timestamp(0), interval '1 day 2 hours', 0.1::float8 + 0.2::float8, chr(233), "
      "($1::text[])[1] IS NULL, current_setting('work_mem')",
      {Array({Null()})});

  const Answer answer = Query(server(), request);

  EXPECT_EQ(answer.Text(0, 0), "1970-01-01 00:00:00+00");
  EXPECT_EQ(answer.Text(0, 1), "1 day 02:00:00");
  EXPECT_EQ(answer.Cell(0, 2), Double(0.1 + 0.2));
  EXPECT_EQ(answer.Text(0, 3), "é");
  EXPECT_EQ(answer.Cell(0, 4), Bool(true));
  EXPECT_EQ(answer.Text(0, 5), "7MB");
  (*request.mutable_options()->mutable_settings())["TimeZone"] = "Asia/Tokyo";
  EXPECT_EQ(Query(server(), request).Text(), "1970-01-01 09:00:00+09");
}

TEST_F(ValuesTest, TheManualHasTheTextOfDatesAndTimes) {
  const std::string page = ReadFile(SourceFile("docs/values.md"));
  Start();
  for (const std::string value :
       {"date 'April 3, 2025'", "timestamp '2025-04-03T14:05:06'",
        "timestamptz '2025-04-03T16:05:06.500+02:00'", "timestamptz 'March 15, 44 BC 12:00Z'",
        "timestamptz '-infinity'", "interval 'P1Y2M-3DT4H5M6S'"}) {
    EXPECT_THAT(page, testing::HasSubstr("`" + Query(server(), "SELECT " + value).Text() + "`"));
  }
}

TEST_F(ValuesTest, TheManualsJsonMeansWhatItSays) {
  using google::protobuf::util::JsonStringToMessage;
  std::vector<std::string> examples;
  const std::string page = ReadFile(SourceFile("docs/values.md"));
  for (const absl::string_view line : absl::StrSplit(page, '\n')) {
    if (line.substr(0, 1) == "{") examples.emplace_back(line);
  }
  ASSERT_EQ(examples.size(), 2U);
  // Protobuf's own parser takes this, and grpcurl's does not.
  EXPECT_THAT(examples, testing::Each(testing::Not(testing::HasSubstr(": null"))));

  v1::QueryRequest typed;
  ASSERT_TRUE(JsonStringToMessage(examples[0], typed.mutable_statement()).ok());
  const Answer answer = Query(Start(), typed);
  ASSERT_THAT(answer, Succeeds());
  EXPECT_EQ(answer.result().columns(0).type_name(), "date");
  EXPECT_EQ(answer.result().columns(1).type_name(), "int2");
  v1::Value array;
  ASSERT_TRUE(JsonStringToMessage(examples[1], &array).ok());
  EXPECT_EQ(Query(server(), "SELECT $1::text[]::text", {array}).Text(), "[0:1]={a,NULL}");
}

TEST_F(ValuesTest, WhatPostgresWouldCutOrMisreadIsRefused) {
  Start();
  const std::string with_nul("a\0b", 3);
  EXPECT_THAT(Query(server(), "SELECT 1 --" + with_nul), FailsWith(kInvalidRequest, kNotExecuted));
  v1::Value deep = Int(1);
  for (int i = 0; i < 7; ++i) deep = Array({deep});
  for (const v1::Value& bad :
       {Text(with_nul), Array({Text(with_nul)}), v1::Value(), Array({v1::Value()}), deep,
        Array({Array({Int(1)}), Array({Int(1), Int(2)})}), Array({Array({Int(1)}), Null()}),
        Array({Int(1), Array({Int(1)})}), Array({Array({})}), Array({Int(1)}, {1, 1}),
        Array({}, {1}), Array({Int(1)}, {INT32_MAX}), Array({Bytes("a"), Text("b")})}) {
    const Answer answer = Query(server(), "SELECT $1::int, $2", {Int(1), bad});
    EXPECT_THAT(answer, FailsWith(kInvalidRequest, kNotExecuted)) << bad.ShortDebugString();
    EXPECT_THAT(answer.failure.message(), testing::HasSubstr("$2"));
  }
}

}  // namespace
}  // namespace pgkeel::test
