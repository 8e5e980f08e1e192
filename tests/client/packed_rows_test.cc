// Packed rows in streams and sessions, and for a caller who asks for them.
#include <gmock/gmock.h>
#include <grpcpp/grpcpp.h>
#include <gtest/gtest.h>

#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "pgkeel/client.h"
#include "pgkeel/v1/database_service.grpc.pb.h"
#include "tests/client/client_fixture.h"

namespace pgkeel::test {
namespace {

class PackedRowsTest : public ClientTest {
 protected:
  // A plain Query has the values as the service decodes them.
  static void ExpectSameEveryWay(const Client& client, const std::string& sql) {
    SCOPED_TRACE(sql);
    const auto plain = client.Query(pgkeel::Sql(sql));
    ASSERT_TRUE(Succeeded(plain));
    const std::string expected = plain->result().SerializeAsString();

    auto stream = client.StreamQuery(pgkeel::Sql(sql));
    ASSERT_TRUE(Succeeded(stream));
    v1::Result streamed;
    for (const v1::Row& row : *stream) *streamed.add_rows() = row;
    const auto summary = stream->Finish();
    ASSERT_TRUE(Succeeded(summary));
    streamed.MergeFrom(summary->result());
    EXPECT_TRUE(streamed.SerializeAsString() == expected) << streamed.DebugString().substr(0, 2000);

    auto session = client.OpenSession();
    ASSERT_TRUE(Succeeded(session));
    const auto results = session->ExecuteScript("SELECT 1, 'other columns'; " + sql);
    ASSERT_TRUE(Succeeded(results));
    EXPECT_TRUE(results->at(1).SerializeAsString() == expected)
        << results->at(1).DebugString().substr(0, 2000);
  }
};

TEST_F(PackedRowsTest, StreamsAndSessionsGiveTheValuesOfAPlainQuery) {
  sql().Exec("CREATE TYPE mood AS ENUM ('a b', 'NULL'); CREATE DOMAIN count AS int");
  const Client client = Connect();
  for (
      const char* sql : {
          R"(VALUES (true, -9223372036854775808, 0.1::float4, '\x00ff'::bytea, 'é', 1.50),
                     (NULL, NULL, NULL, NULL, NULL, NULL), (false, 0, 'NaN', '', '', 'NaN'),
                     (true, 1, '-Infinity', 'a', repeat('x', 20000), 0))",
          R"(VALUES ('[0:1]={1,NULL}'::int[], ARRAY[['a"b', 'NULL'], ['', NULL]], ARRAY['\x01'::bytea]),
                     ('{7}', '{}', NULL), (NULL, '{x}', '{}'))",
          "SELECT ARRAY[box '(0,0),(1,1)', box '(2,2),(3,3)'], '1 2'::int2vector",
          "SELECT ARRAY['a b', 'NULL']::mood[], ARRAY[1, 2]::count[], 3::count",
          "SELECT g, md5(g::text) FROM generate_series(1, 10000) g",
          "SELECT repeat('x', n)::bytea FROM unnest(ARRAY[1, 3000000, 3]) n",
          "SELECT FROM generate_series(1, 3)",
          "SELECT 1 WHERE false",
      }) {
    ExpectSameEveryWay(client, sql);
  }
}

TEST_F(PackedRowsTest, ACallerWhoAsksReadsCellsAsText) {
  const Client client = Connect();
  const v1::Statement statement = pgkeel::Sql("VALUES (7, NULL, ''), (8, true, 'ab')");
  const auto query = client.Query(statement, {.packed_rows = true});
  const auto batch = client.Batch({statement}, {.packed_rows = true});
  ASSERT_TRUE(Succeeded(query));
  ASSERT_TRUE(Succeeded(batch));
  for (const v1::Result* result : {&query->result(), &batch->entries(0).result()}) {
    PackedReader reader(*result);
    std::vector<PackedReader::Cell> cells;
    while (reader.Next()) cells.insert(cells.end(), reader.cells().begin(), reader.cells().end());
    EXPECT_TRUE(Succeeded(reader.Finish()));
    EXPECT_EQ(cells, (std::vector<PackedReader::Cell>{"7", std::nullopt, "", "8", "t", "ab"}));
  }
  const auto plain = client.Query(statement);
  EXPECT_THAT(PackedReader(plain->result()).Finish().failure().message(),
              testing::HasSubstr("not packed"));
}

// Answers every statement with one chunk, if it was asked for packed rows.
class OneChunkService final : public v1::DatabaseService::Service {
 public:
  explicit OneChunkService(v1::Result chunk) : chunk_(std::move(chunk)) {
    chunk_.add_columns()->set_name("n");
    chunk_.set_command_tag("SELECT 1");
    grpc::ServerBuilder builder;
    builder.AddListeningPort("127.0.0.1:0", grpc::InsecureServerCredentials(), &port_);
    server_ = builder.RegisterService(this).BuildAndStart();
  }
  OneChunkService(const OneChunkService&) = delete;
  OneChunkService& operator=(const OneChunkService&) = delete;
  ~OneChunkService() override { server_->Shutdown(std::chrono::system_clock::now()); }

  Client Connect() const { return Client({.address = "127.0.0.1:" + std::to_string(port_)}); }

  grpc::Status StreamQuery(grpc::ServerContext* /*context*/, const v1::StreamQueryRequest* request,
                           grpc::ServerWriter<v1::StreamQueryResponse>* writer) override {
    EXPECT_TRUE(request->options().packed_rows());
    v1::StreamQueryResponse message;
    *message.mutable_chunk() = chunk_;
    message.mutable_info();
    writer->Write(message);
    return grpc::Status::OK;
  }

  grpc::Status Session(
      grpc::ServerContext* /*context*/,
      grpc::ServerReaderWriter<v1::SessionResponse, v1::SessionRequest>* stream) override {
    for (v1::SessionRequest request; stream->Read(&request);) {
      EXPECT_EQ(request.options().packed_rows(), request.has_options());
      v1::SessionResponse response;
      if (request.has_statement()) *response.mutable_chunk() = chunk_;
      response.mutable_ready()->set_transaction(v1::TRANSACTION_STATE_NONE);
      stream->Write(response);
    }
    return grpc::Status::OK;
  }

 private:
  v1::Result chunk_;
  int port_ = 0;
  std::unique_ptr<grpc::Server> server_;
};

TEST(PackedRows, AServiceThatIgnoresTheOptionIsUnderstood) {
  v1::Result chunk;
  chunk.add_rows()->add_values()->set_int_value(7);
  const OneChunkService service(chunk);
  auto stream = service.Connect().StreamQuery(pgkeel::Sql(""));
  EXPECT_EQ(stream->Next()->values(0).int_value(), 7);
  EXPECT_TRUE(Succeeded(stream->Finish()));
  EXPECT_EQ(
      service.Connect().OpenSession()->Execute(pgkeel::Sql(""))->rows(0).values(0).int_value(), 7);
}

TEST(PackedRows, AMalformedFieldIsAFailure) {
  for (const auto& [packed, count] : std::vector<std::pair<std::string, std::uint64_t>>{
           {"\x05x", 1},                  // a cell that runs past the end
           {"\x80", 1},                   // half a length
           {std::string(12, '\xff'), 1},  // a length without end
           {"\x02x", 2},                  // too few rows
           {"\x02x", UINT64_MAX},
           {"\x02x\x02y", 1},  // too many
           {"\x02x", 0}}) {
    v1::Result chunk;
    chunk.set_packed(packed);
    chunk.set_packed_count(count);
    const OneChunkService service(chunk);
    auto stream = service.Connect().StreamQuery(pgkeel::Sql(""));
    for (const v1::Row& row : *stream) EXPECT_EQ(row.values(0).text_value(), "x");
    EXPECT_EQ(Fate(stream->Finish()), "internal unknown");
    EXPECT_EQ(Fate(service.Connect().OpenSession()->Execute(pgkeel::Sql(""))), "internal unknown");
  }
}

}  // namespace
}  // namespace pgkeel::test
