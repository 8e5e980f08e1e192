// Numbers and booleans keep their meaning, wherever they are bound.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "absl/strings/str_cat.h"
#include "tests/support/german_locale.h"
#include "tests/support/keyed_calls.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

struct Bound {
  std::string sql;
  std::vector<v1::Value> params;
  std::string direct;  // SQL without parameters that means the same
};

class ParametersTest : public ServerTest {
 protected:
  void CreateTable() {
    sql().Exec(R"(CREATE TABLE t (label text, short varchar(30), f float4, span interval, doc jsonb,
        price money, n int2);
      INSERT INTO t VALUES ('5', '5', 0.1, '5 s', '[5,6]', 2, 1))");
  }

  std::string Streamed(const v1::Statement& statement) {
    v1::StreamQueryRequest request;
    *request.mutable_statement() = statement;
    std::vector<v1::StreamQueryResponse> messages;
    const Ending ending = Stream(server(), request).Finish(&messages);
    v1::Result result;
    for (const auto& message : messages) result.MergeFrom(message.chunk());
    return result.rows().empty() ? testing::PrintToString(ending)
                                 : ToText(result.rows(0).values(0));
  }

  // Each kind of call gets to meet the statement first, by a comment that makes it new.
  void ExpectAsDirect(const std::vector<Bound>& cases) {
    for (const auto& [text, params, direct] : cases) {
      SCOPED_TRACE(text);
      const std::string expected = sql().Scalar(direct);
      for (const char* run : {"cold", "warm"}) {
        EXPECT_EQ(Query(server(), text, params).Text(), expected) << run;
        EXPECT_EQ(Streamed(Statement(text + " -- stream", params)), expected) << run;
        const v1::Statement batched = Statement(text + " -- batch", params);
        EXPECT_EQ(Batch(server(), BatchOf({Statement("SELECT 1"), batched})).Text(1), expected)
            << run;
        Txn txn(server());
        txn.Run("SELECT 1");
        EXPECT_EQ(txn.Text(text + " -- transaction", params), expected) << run;
        EXPECT_THAT(txn.Commit(), Succeeds());
      }
    }
  }
};

TEST_F(ParametersTest, ANumberIsNeverComparedIndexedOrParsedAsText) {
  CreateTable();
  Start();
  ExpectAsDirect({
      {"SELECT ($1 < $2)::text", {Int(9), Int(10)}, "SELECT (9 < 10)::text"},
      {"SELECT ($1 < $2)::text", {Double(9.5), Int(10)}, "SELECT (9.5 < 10)::text"},
      {"SELECT ($1 < $2)::text", {Int(9), Text("10")}, "SELECT (9 < '10')::text"},
      {"SELECT greatest($1, $2)", {Int(9), Int(1LL << 40)}, "SELECT 1::int8 << 40"},
      {"SELECT $1 UNION SELECT $2 ORDER BY 1", {Int(9), Int(10)}, "SELECT 9"},
      {"SELECT doc -> $1 FROM t", {Int(0)}, "SELECT doc -> 0 FROM t"},
      {"SELECT doc ->> $1 FROM t", {Double(1)}, "SELECT doc ->> 1 FROM t"},
      {"SELECT doc -> $1 FROM t WHERE label = $2 AND $3 < $4",
       {Int(1), Int(5), Int(9), Int(1LL << 40)},
       "SELECT doc -> 1 FROM t"},
      {"SELECT 10 * $1", {Double(1.5)}, "SELECT 10 * 1.5::float8"},
      {"SELECT 10 * $1", {Int(1LL << 40)}, "SELECT 10 * (1::int8 << 40)"},
      {"SELECT count(*) FROM t WHERE n = $1",
       {Int(70000)},
       "SELECT count(*) FROM t WHERE n = 70000"},
      {"SELECT $1 / $2", {Double(5), Int(2)}, "SELECT 5::float8 / 2"},
      {"SELECT date '2020-01-08' - $1", {Int(7)}, "SELECT date '2020-01-08' - 7"},
      {"SELECT jsonb_build_object('n', $1, 'b', $2)",
       {Int(1), Bool(true)},
       "SELECT jsonb_build_object('n', 1, 'b', true)"},
      {"SELECT jsonb_build_object('n', $1, 'f', substr('abc', $2)) FROM t WHERE label IN ($3, $4) "
       "AND span = $5",
       {Int(1), Int(2), Int(5), Int(6), Int(5)},
       "SELECT jsonb_build_object('n', 1, 'f', 'bc')"},
      {"SELECT max(x) FROM unnest($1) x", {Array({Int(9), Int(10)})}, "SELECT 10"},
      {"SELECT sum(x) FROM (VALUES ($1), ($2)) v(x)", {Int(9), Int(10)}, "SELECT 9 + 10"},
      {"SELECT (ARRAY[1] || $1)::text", {Int(2)}, "SELECT ARRAY[1] || 2"},
      {"SELECT $1::int", {Bool(true)}, "SELECT true::int"},
      {"SELECT $1::int8", {Double(1.7e15)}, "SELECT 1.7e15::float8::int8"},
      {"SELECT ($1::int8[])[1]", {Array({Double(9e18)})}, "SELECT 9e18::float8::int8"},
      {"SELECT $1::interval", {Double(1e-5)}, "SELECT interval '0.00001'"},
      {"SELECT $1::jsonb", {Array({})}, "SELECT to_jsonb('{}'::int[])"},
      {"SELECT $1::jsonb",
       {Array({Array({Text("a\"\n"), Null()})})},
       "SELECT to_jsonb(ARRAY[[E'a\"\\n', NULL]])"},
  });
}

TEST_F(ParametersTest, WhatWorksByInferenceAloneIsLeftToIt) {
  CreateTable();
  Start();
  Bound many{
      "SELECT doc -> $1 FROM t WHERE label IN ($2", {Int(0), Int(5)}, "SELECT doc -> 0 FROM t"};
  while (many.params.size() < 500) {
    many.params.push_back(Int(7));
    absl::StrAppend(&many.sql, ", $", many.params.size());
  }
  many.sql += ")";
  const std::string one = "SELECT count(*) FROM t";
  ExpectAsDirect({
      {one + " WHERE label = $1 AND short = $2", {Int(5), Int(5)}, one},
      {one + " WHERE f = $1 AND span = $2", {Double(0.1), Int(5)}, one},
      {one + " WHERE label = ANY ($1)", {Array({Int(5), Int(6)})}, one},
      {one + " WHERE doc @> $1 AND n = $2", {Int(5), Double(1)}, one},
      {"SELECT coalesce($1, $2)", {Int(1), Text("none")}, "SELECT '1'"},
      {"SELECT $1 || '!'", {Bool(true)}, "SELECT true || '!'"},
      {"SELECT $1::date", {Int(20200102)}, "SELECT date '20200102'"},
      many,
  });
  const Answer bare = Query(server(), "SELECT $1, $2 AS b, $3 c, $4 + $5",
                            {Int(1), Bool(true), Double(0.5), Int(1), Int(2)});
  ASSERT_THAT(bare, Succeeds());
  EXPECT_THAT(bare.result().rows(0).values(),
              testing::ElementsAre(Text("1"), Text("true"), Text("0.5"), Int(3)));
  EXPECT_EQ(Query(server(), "SELECT $2::int", {Int(1), Int(2)}).failure.postgres().sqlstate(),
            "42P18");
  EXPECT_EQ(
      Query(server(), "INSERT INTO t (n) VALUES ($1)", {Int(70000)}).failure.postgres().sqlstate(),
      "22003");
}

TEST_F(ParametersTest, MoneyMeansTheSameInEveryLocale) {
  UseOwnCluster(GermanSettings());
  CreateTable();
  Start();
  ExpectAsDirect({
      {"SELECT $1::money", {Double(1.5)}, "SELECT 1.5::money"},
      {"SELECT count(*) FROM t WHERE price > $1", {Double(1.5)}, "SELECT count(*) FROM t"},
      {"SELECT count(*) FROM t WHERE price > ALL ($1)",
       {Array({Double(1.5), Double(-0.25)})},
       "SELECT count(*) FROM t"},
      {"SELECT price / $1 FROM t", {Int(4)}, "SELECT price / 4 FROM t"},
  });
  v1::QueryRequest typed = Request("SELECT $1", {Double(1.5)});
  typed.mutable_statement()->add_param_types(790);
  EXPECT_EQ(Query(server(), typed).Text(), sql().Scalar("SELECT 1.5::money"));
}

TEST_F(ParametersTest, AWarmCallIsOneRoundTripWhateverItsTypesTook) {
  CreateTable();
  StartThroughProxy({{"POOL_MIN_SIZE", "1"},
                     {"POOL_MAX_SIZE", "1"},
                     {"POOL_VALIDATION_IDLE_TIME", "1m"},
                     {"PGKEEL_STATEMENT_CACHE_LIFETIME", "1m"}});
  const v1::Statement hard =
      Statement("SELECT doc -> $1 FROM t WHERE label = $2", {Int(0), Int(5)});
  const auto call_in_every_way = [&](const std::string& tenant) {
    v1::QueryRequest request;
    *request.mutable_statement() = hard;
    (*request.mutable_options()->mutable_settings())["app.tenant"] = tenant;
    EXPECT_EQ(Query(server(), request).Text(), "5");
    EXPECT_EQ(
        Batch(server(), BatchOf({Statement("SET LOCAL app.tenant = " + tenant), hard})).Text(1),
        "5");
    Txn txn(server());
    EXPECT_EQ(txn.Text(hard.sql(), {Int(1), Int(5)}), "6");
    EXPECT_THAT(txn.Commit(), Succeeds());
  };
  call_in_every_way("a");
  proxy().ResetCounters();

  call_in_every_way("b");

  EXPECT_EQ(proxy().Count(Direction::kToServer, 'S'), 4);
}

TEST_F(ParametersTest, AnotherClientsMigrationFailsNoCall) {
  Start({{"PGKEEL_STATEMENT_CACHE_LIFETIME", "1m"}});
  const Bound bound{"INSERT INTO m VALUES ($1) RETURNING x::text", {Int(5)}, "SELECT x FROM m"};
  for (const char* type : {"text", "interval", "money", "jsonb"}) {
    sql().Exec(absl::StrCat("DROP TABLE IF EXISTS m; CREATE TABLE m (x ", type,
                            "); INSERT INTO m VALUES ('5')"));
    ExpectAsDirect({bound});
  }
}

TEST_F(ParametersTest, ParamTypesDecide) {
  Start();
  const auto with_types = [](v1::QueryRequest request, const std::vector<std::uint32_t>& types) {
    request.mutable_statement()->mutable_param_types()->Add(types.begin(), types.end());
    return request;
  };
  const v1::QueryRequest less = Request("SELECT $1 < $2", {Int(9), Int(10)});
  EXPECT_EQ(Query(server(), with_types(less, {25, 25})).Cell(), Bool(false));
  EXPECT_EQ(Query(server(), with_types(less, {0, 21})).Cell(), Bool(true));
  EXPECT_THAT(Query(server(), with_types(less, {23, 23, 23})),
              FailsWith(kInvalidRequest, kNotExecuted));

  const Answer typed = Query(
      server(), with_types(Request("SELECT $1, $2, $3, $4, $5",
                                   {Text("2020-01-02"), Null(), Double(1.7e15), Array({}), Int(1)}),
                           {1082, 2950, 20, 3802}));
  ASSERT_THAT(typed, Succeeds());
  EXPECT_THAT(typed.result().rows(0).values(),
              testing::ElementsAre(Text("2020-01-02"), Null(), Int(1'700'000'000'000'000),
                                   Text("[]"), Text("1")));
  EXPECT_EQ(typed.result().columns(0).type_name() + typed.result().columns(1).type_name(),
            "dateuuid");

  EXPECT_THAT(Query(server(), with_types(Request("SELECT $1", {Bytes("12")}), {25})),
              FailsWith(kInvalidRequest, kNotExecuted));
  EXPECT_THAT(Query(server(), with_types(less, {999'999'999})).failure.suggestion(),
              testing::HasSubstr("param_types"));

  const v1::QueryRequest keyed = Keyed("k", "SELECT $1", {Int(1)});
  ASSERT_THAT(Query(server(), keyed), Succeeds());
  EXPECT_TRUE(Query(server(), with_types(keyed, {0})).response.info().duplicate());
  EXPECT_THAT(Query(server(), with_types(keyed, {23})), FailsWith(kInvalidRequest, kNotExecuted));
}

TEST_F(ParametersTest, BytesOfUnknownTypeAreByteaOnlyWhereTheStatementWantsThat) {
  sql().Exec(
      "CREATE DOMAIN blob AS bytea; CREATE TABLE raw (b bytea, d blob, t text, j jsonb, a int[])");
  Start();
  const auto insert = [&](const std::string& column, const std::string& bytes) {
    v1::QueryRequest request =
        Request("INSERT INTO raw (" + column + ") VALUES ($1) RETURNING " + column + "::text",
                {Bytes(bytes)});
    request.mutable_statement()->add_param_types(705);
    return Query(server(), request);
  };

  for (int round = 0; round < 3; ++round) {  // the later ones are prepared
    EXPECT_EQ(insert("b", std::string("\\x\0\xff", 4)).Text(), "\\x5c7800ff");
    EXPECT_EQ(insert("b", "").Text(), "\\x");
    EXPECT_EQ(insert("d", "\\").Text(), "\\x5c");
    EXPECT_EQ(insert("t", "\\x41 é").Text(), "\\x41 é");
    EXPECT_EQ(insert("j", R"({"a":1})").Text(), R"({"a": 1})");
    EXPECT_EQ(insert("a", "{1,2}").Text(), "{1,2}");
    EXPECT_THAT(insert("t", std::string("a\0b", 3)), FailsWith(kQueryError, kRolledBack));
    EXPECT_FALSE(insert("j", std::string("1\0"
                                         "2",
                                         3))
                     .ok());
  }
}

}  // namespace
}  // namespace pgkeel::test
