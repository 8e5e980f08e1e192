// options.packed_rows on every call that returns rows, against a direct connection's text.
#include "tests/support/packed_rows.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <functional>
#include <map>
#include <string>
#include <vector>

#include "absl/strings/escaping.h"
#include "tests/support/keyed_calls.h"
#include "tests/support/multiplex_stream.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

struct PackedColumn {
  const char* rows;  // of a VALUES list
  const char* type;
  v1::Column::Kind kind = v1::Column::KIND_TEXT;
  const char* delimiter = "";
};

std::vector<PackedColumn> PackedColumns() {
  using Column = v1::Column;
  return {
      {"('t'), ('f')", "bool", Column::KIND_BOOL},
      {"('-32768'), ('0')", "int2", Column::KIND_INT},
      {"('-9223372036854775808'), ('9223372036854775807')", "int8", Column::KIND_INT},
      {"('4294967295')", "oid", Column::KIND_INT},
      {"('0.1'), ('-0'), ('1e6'), ('999999'), ('1e-4'), ('1e-5'), ('3.4028235e38'), ('1e-45'), "
       "('16777216'), ('NaN')",
       "float4", Column::KIND_DOUBLE},
      {"('0.1'), ('-0'), ('1e15'), ('999999999999999'), ('1e-4'), ('1.5e-5'), ('5e-324'), "
       "('1e100'), ('1.7976931348623157e308'), ('0.30000000000000004'), ('NaN'), ('Infinity'), "
       "('-Infinity')",
       "float8", Column::KIND_DOUBLE},
      {"('1.500'), ('NaN'), ('1e30')", "numeric"},
      {R"((''), ('NULL'), ('Grüße 🐘'), (E'a\n\t\\"b'), (repeat('x', 126)), (repeat('x', 127)), (repeat('x', 16383)))",
       "text"},
      {"('a')", "char(3)"},
      {R"((''), ('\x00ff5c'))", "bytea", Column::KIND_BYTES},
      {"('2025-01-31 12:00:00.5+01'), ('infinity')", "timestamptz"},
      {"('1 year 2 days 03:00')", "interval"},
      {R"(('{"a": [1, null]}'))", "jsonb"},
      {"('[1,5)'), ('empty')", "int4range"},
      {"('1 2 3')", "int2vector"},
      {"('{}'), ('{1,NULL}'), ('{{1,2},{3,4}}'), ('[0:1]={1,2}'), ('[-2:-1][1:1]={{1},{2}}')",
       "int4[]", Column::KIND_INT, ","},
      {"('{t,NULL,f}')", "bool[]", Column::KIND_BOOL, ","},
      {"('{1e6,0.1,NaN,-Infinity}')", "float4[]", Column::KIND_DOUBLE, ","},
      {"('{1e6,1e15,-0}')", "float8[]", Column::KIND_DOUBLE, ","},
      {R"(('{"\\x00ff","\\x",NULL}'))", "bytea[]", Column::KIND_BYTES, ","},
      {R"(('{"",NULL,"NULL","null","a b","a,b","{}","\"","\\","a;b",é}'), (ARRAY[E'\n', E'\t', E'\x0b']::text))",
       "text[]", Column::KIND_TEXT, ","},
      {"('{(1,1),(0,0);(3,3),(2,2)}')", "box[]", Column::KIND_TEXT, ";"},
      {"('{2025-01-31}')", "date[]", Column::KIND_TEXT, ","},
      {"('so so')", "mood"},
      {R"(('{"so so",glad}'), ('{}'))", "mood[]", Column::KIND_TEXT, ","},
      {R"x(('(1,"a ""b")'), ('(,)'))x", "pair"},
      {R"x(('{"(1,\"a b\")",NULL}'))x", "pair[]", Column::KIND_TEXT, ","},
      {"('7')", "amount", Column::KIND_INT},
      {"('{7,NULL}')", "amount[]", Column::KIND_INT, ","},
  };
}

// A keyed write may spell these otherwise, as docs/values.md says.
std::vector<PackedColumn> RespelledColumns() {
  using Column = v1::Column;
  return {
      // Each lies halfway between two doubles.
      {"('1e23'), ('5e22'), ('9007199254740993')", "float8", Column::KIND_DOUBLE},
      {"('{1e6,0.1}')", "weight[]", Column::KIND_DOUBLE, ","},
      {"('{(1,1),(0,0);(3,3),(2,2)}')", "frame[]", Column::KIND_TEXT, ";"},
  };
}

class PackedRowsTest : public ServerTest {
 protected:
  // A call's whole result, or its failure.
  struct Reply {
    v1::Result result;
    v1::Failure failure;
  };
  using Way = std::function<Reply(const v1::Statement&)>;

  template <typename AnyRequest>
  static AnyRequest PackedRequest(const v1::Statement& statement) {
    AnyRequest request;
    *request.mutable_statement() = statement;
    return Packed(request);
  }

  // Also checks that each chunk has whole rows, of one kind.
  static v1::Result Join(const std::vector<v1::Result>& chunks) {
    v1::Result whole;
    for (v1::Result chunk : chunks) {
      EXPECT_TRUE(chunk.rows().empty() || chunk.packed_count() == 0);
      Unpack(chunk, whole.columns_size() + chunk.columns_size());
      chunk.set_packed(whole.packed() + chunk.packed());
      chunk.set_packed_count(whole.packed_count() + chunk.packed_count());
      whole.MergeFrom(chunk);
    }
    return whole;
  }

  std::vector<v1::Result> StreamChunks(const v1::StreamQueryRequest& request,
                                       v1::Failure& failure) {
    std::vector<v1::StreamQueryResponse> messages;
    failure = Stream(server(), request).Finish(&messages).failure;
    std::vector<v1::Result> chunks(messages.size());
    std::ranges::transform(messages, chunks.begin(), &v1::StreamQueryResponse::chunk);
    return chunks;
  }

  std::vector<v1::Result> SessionChunks(const v1::StreamQueryRequest& request,
                                        v1::Failure& failure) {
    SessionCall session(server(), {.options = request.options()});
    v1::SessionRequest step;
    *step.mutable_statement() = request.statement();
    session.Send(step);
    session.SendNoMore();
    std::vector<v1::Result> chunks;
    while (const auto message = session.Next()) {
      chunks.push_back(message->chunk());
      if (message->has_ready()) failure = message->ready().failure();
    }
    EXPECT_THAT(session.Finish(), Succeeds());
    return chunks;
  }

  Way Chunked(decltype(&PackedRowsTest::StreamChunks) read) {
    return [this, read](const v1::Statement& statement) {
      Reply reply;
      reply.result =
          Join((this->*read)(PackedRequest<v1::StreamQueryRequest>(statement), reply.failure));
      return reply;
    };
  }

  Way InBatch(Mode mode) {
    return [this, mode](const v1::Statement& statement) {
      const BatchAnswer answer =
          Batch(server(), Packed(BatchOf({Statement("SELECT 1"), statement}, mode)));
      if (!answer.ok()) return Reply{.failure = answer.failure};
      return Reply{answer.response.entries().at(1).result(), answer.FailureOf(1)};
    };
  }

  Way Unary(bool keyed, int sends = 1) {
    return [=, this](const v1::Statement& statement) {
      auto request = PackedRequest<v1::QueryRequest>(statement);
      if (keyed) request.mutable_write()->set_idempotency_key(std::to_string(++keys_));
      for (int send = 1; send < sends; ++send) Query(server(), request);
      const Answer answer = Query(server(), request);
      return Reply{answer.result(), answer.failure};
    };
  }

  std::map<std::string, Way> KeyedWays() {
    return {{"keyed", Unary(true)}, {"duplicate", Unary(true, 2)}};
  }

  std::map<std::string, Way> UnkeyedWays() {
    const auto transaction = [this](const v1::Statement& statement) {
      Txn txn(server());
      const auto reply = txn.Send(PackedRequest<v1::TransactionRequest>(statement));
      return reply ? Reply{reply->result(), reply->failure()}
                   : Reply{.failure = txn.Finish().failure};
    };
    const auto multiplex = [this](const v1::Statement& statement) {
      const MultiplexedAnswer answer =
          MultiplexStream(server()).Run(PackedRequest<v1::QueryRequest>(statement));
      return Reply{answer.result(), answer.failure};
    };
    return {{"Query", Unary(false)},
            {"atomic Batch", InBatch(Mode::kAtomic)},
            {"independent Batch", InBatch(Mode::kIndependent)},
            {"StreamQuery", Chunked(&PackedRowsTest::StreamChunks)},
            {"Session", Chunked(&PackedRowsTest::SessionChunks)},
            {"Transaction", transaction},
            {"Multiplex", multiplex}};
  }

  std::map<std::string, Way> EveryWay() {
    std::map<std::string, Way> ways = UnkeyedWays();
    ways.merge(KeyedWays());
    return ways;
  }

  void StartWithUserTypes() {
    sql().Exec(
        "CREATE TYPE mood AS ENUM ('glad', 'so so'); CREATE TYPE pair AS (n int, s text);"
        "CREATE DOMAIN amount AS int; CREATE DOMAIN weight AS float4; CREATE DOMAIN frame AS box");
    Start();
  }

  void Compare(const std::vector<PackedColumn>& columns, const std::map<std::string, Way>& ways) {
    for (const PackedColumn& column : columns) {
      const std::string select = std::string("SELECT v::") + column.type + " FROM (VALUES " +
                                 column.rows + ", (NULL)) given (v)";
      const TextRows expected = DirectRows(sql(), select);
      for (const auto& [name, way] : ways) {
        SCOPED_TRACE(name + " of " + column.type);
        const auto [result, failure] = way(Statement(select));
        ASSERT_EQ(result.columns_size(), 1) << failure.message();
        EXPECT_EQ(Unpack(result), expected);
        EXPECT_EQ(result.rows_size(), 0);
        EXPECT_EQ(result.columns(0).kind(), column.kind);
        EXPECT_EQ(result.columns(0).array_delimiter(), column.delimiter);
      }
    }
  }

  int keys_ = 0;
};

TEST_F(PackedRowsTest, EveryTypeHasTheTextOfADirectConnection) {
  StartWithUserTypes();
  Compare(PackedColumns(), EveryWay());
  Compare(RespelledColumns(), UnkeyedWays());
}

TEST_F(PackedRowsTest, TheBytesAreAsDocumentedAndOnlyComeWhenAskedFor) {
  const v1::QueryRequest request = Request("SELECT 7, NULL, 'ab'");
  EXPECT_EQ(absl::BytesToHexString(Query(Start(), Packed(request)).result().packed()),
            "023700036162");

  const v1::Result plain = Query(server(), request).result();
  EXPECT_EQ(plain.rows_size(), 1);
  EXPECT_EQ(plain.packed(), "");
  EXPECT_EQ(plain.packed_count(), 0U);
  EXPECT_EQ(plain.columns().at(0).kind(), v1::Column::KIND_UNSPECIFIED);
}

TEST_F(PackedRowsTest, ResultsOfEveryShapeKeepTheirRowsAndCount) {
  Start();
  for (const char* select :
       {"SELECT FROM generate_series(1, 3)", "SELECT 1, 'a' WHERE false",
        "SELECT n, nullif(n % 3, 0), repeat('é', n % 200) FROM generate_series(1, 1500) n"}) {
    const TextRows expected = DirectRows(sql(), select);
    for (const auto& [name, way] : EveryWay()) {
      const v1::Result result = way(Statement(select)).result;
      EXPECT_TRUE(Unpack(result) == expected) << name << ": " << select;
      EXPECT_EQ(result.command_tag(), "SELECT " + std::to_string(expected.size())) << name;
    }
  }
}

TEST_F(PackedRowsTest, MaxRowsCutsThem) {
  Start();
  v1::Statement select = Statement("SELECT generate_series(1, 3)");
  for (const auto& [name, way] : EveryWay()) {
    for (const std::size_t max_rows : {2, 3}) {
      select.set_max_rows(max_rows);
      const v1::Result result = way(select).result;
      EXPECT_EQ(Unpack(result),
                DirectRows(sql(), select.sql() + " LIMIT " + std::to_string(max_rows)))
          << name;
      EXPECT_EQ(result.truncated(), max_rows == 2) << name;
    }
  }
}

TEST_F(PackedRowsTest, TheResponseLimitCountsTheText) {
  Start({{"PGKEEL_MAX_RESPONSE_BYTES", "64KiB"}});
  const v1::Statement bytes = Statement("SELECT repeat('x', 40000)::bytea");
  ASSERT_THAT(Query(server(), bytes.sql()), Succeeds());

  for (const auto& [name, way] : EveryWay()) {
    SCOPED_TRACE(name);
    EXPECT_EQ(way(Statement("SELECT repeat('x', 64000)")).result.packed_count(), 1U);
    EXPECT_EQ(way(bytes).failure.code(), kResultTooLarge);
    const Reply many = way(Statement("SELECT repeat('x', 1000) FROM generate_series(1, 200)"));
    if (name == "StreamQuery" || name == "Session") {
      EXPECT_EQ(many.result.packed_count(), 200U);
    } else {
      EXPECT_EQ(many.failure.code(), kResultTooLarge);
    }
  }
}

TEST_F(PackedRowsTest, ALargeRowComesUnpackedInItsPlaceIfThatIsAskedFor) {
  Start({{"PGKEEL_MAX_RESPONSE_BYTES", "64KiB"}});
  auto request = PackedRequest<v1::StreamQueryRequest>(
      Statement("SELECT n, repeat('x', CASE WHEN n IN (1, 4, 5, 7) THEN 40000 WHEN n = 8 THEN "
                "70000 ELSE 1 END)::bytea FROM generate_series(1, $1) n",
                {Int(7)}));
  request.mutable_options()->set_large_rows_unpacked(true);
  v1::StreamQueryRequest too_large = request;
  *too_large.mutable_statement()->mutable_params(0) = Int(8);

  v1::Failure failure;
  for (const auto& chunks : {StreamChunks(request, failure), SessionChunks(request, failure)}) {
    EXPECT_EQ(Join(chunks).command_tag(), "SELECT 7");
    std::string order;
    for (const v1::Result& chunk : chunks) {
      for (const auto& row : Unpack(chunk, 2)) order += row[0].value_or("NULL") + " ";
      for (const v1::Row& row : chunk.rows()) {
        order += "[" + ToText(row.values(0)) + "] ";
        EXPECT_TRUE(row.values(1) == Bytes(std::string(40000, 'x')));
      }
    }
    EXPECT_EQ(order, "[1] 2 3 [4] [5] 6 [7] ");
  }
  StreamChunks(too_large, failure);
  EXPECT_EQ(failure.code(), kResultTooLarge);
  SessionChunks(too_large, failure);
  EXPECT_EQ(failure.code(), kResultTooLarge);
}

TEST_F(PackedRowsTest, AKeyedWriteIsStoredAlikeAndMayBeRepeatedEitherWay) {
  sql().Exec("CREATE TABLE t (n int)");
  Start();
  const std::string insert = "INSERT INTO t VALUES (7) RETURNING n, ARRAY[0.5::float8], 'a'::bytea";
  const Answer packed = Query(server(), Packed(Keyed("packed", insert)));
  const Answer plain = Query(server(), Keyed("plain", insert));
  ASSERT_EQ(Unpack(packed.result()), (TextRows{{"7", "{0.5}", "\\x61"}}));

  EXPECT_EQ(sql().Scalar("SELECT response FROM pgkeel_ledger WHERE key = 'packed'"),
            sql().Scalar("SELECT response FROM pgkeel_ledger WHERE key = 'plain'"));
  EXPECT_EQ(Query(server(), Keyed("packed", insert)).result().DebugString(),
            plain.result().DebugString());
  EXPECT_EQ(Query(server(), Packed(Keyed("plain", insert))).result().DebugString(),
            packed.result().DebugString());
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 2);
}

}  // namespace
}  // namespace pgkeel::test
