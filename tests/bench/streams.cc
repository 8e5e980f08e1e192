#include "tests/bench/streams.h"

#include <grpcpp/grpcpp.h>
#include <libpq-fe.h>

#include <charconv>
#include <cstdint>
#include <stdexcept>
#include <vector>

#include "tests/bench/workloads.h"

namespace pgkeel::test {
namespace {

class Tally {
 public:
  explicit Tally(int rows) : expected_(rows) {}

  std::string Sql() const {
    const std::string all = "SELECT aid, bid, abalance, filler FROM pgbench_accounts";
    return expected_ == kAccounts ? all : all + " LIMIT " + std::to_string(expected_);
  }

  void Add(std::int64_t aid, std::int64_t bid, std::int64_t balance, std::string_view filler) {
    right_ += bid == (aid - 1) / 100'000 + 1 && balance == aid && filler.size() == 84 ? 1 : 0;
    aids_ += aid;
  }

  void Add(const v1::Row& row) {
    const auto& cells = row.values();
    Add(cells.at(0).int_value(), cells.at(1).int_value(), cells.at(2).int_value(),
        cells.at(3).text_value());
  }

  Run Finish(bool ended_well) const {
    const Seconds elapsed = watch_.Elapsed();
    const bool each_once = expected_ < kAccounts || aids_ == expected_ * (expected_ + 1) / 2;
    if (!ended_well || right_ != expected_ || !each_once) {
      throw std::runtime_error("a stream had " + std::to_string(right_) + " right rows");
    }
    return OneCall(elapsed);
  }

 private:
  Stopwatch watch_;
  std::int64_t expected_;
  std::int64_t right_ = 0;
  std::int64_t aids_ = 0;
};

}  // namespace

Run StreamThroughPgkeel(const Server& server, int rows) {
  std::vector<char> block(4 * kMiB);  // where each chunk is decoded
  Tally tally(rows);
  v1::StreamQueryRequest request;
  request.mutable_statement()->set_sql(tally.Sql());
  grpc::ClientContext context;
  context.set_deadline(std::chrono::system_clock::now() + 1min);
  const auto reader = server.database().StreamQuery(&context, request);
  while (true) {
    google::protobuf::Arena arena(block.data(), block.size());
    auto* response = google::protobuf::Arena::CreateMessage<v1::StreamQueryResponse>(&arena);
    if (!reader->Read(response)) break;
    for (const v1::Row& row : response->chunk().rows()) tally.Add(row);
  }
  return tally.Finish(reader->Finish().ok());
}

Run StreamThroughLibrary(const Client& client, int rows) {
  Tally tally(rows);
  Expected<RowStream> stream = client.StreamQuery(pgkeel::Sql(tally.Sql()), {.timeout = 1min});
  if (!stream.ok()) throw std::runtime_error(Describe(stream.failure()));
  for (const v1::Row& row : *stream) tally.Add(row);
  return tally.Finish(stream->Finish().ok());
}

Run StreamDirect(const Sql& session, int rows) {
  Tally tally(rows);
  PGconn* connection = session.handle();
  PQsendQueryParams(connection, tally.Sql().c_str(), 0, nullptr, nullptr, nullptr, nullptr, 0);
  PQsetSingleRowMode(connection);
  bool ended_well = false;
  while (PGresult* result = PQgetResult(connection)) {
    const auto text = [&](int column) {
      return std::string_view(PQgetvalue(result, 0, column), PQgetlength(result, 0, column));
    };
    const auto number = [&](int column) {
      const std::string_view digits = text(column);
      std::int64_t value = 0;
      std::from_chars(digits.begin(), digits.end(), value);
      return value;
    };
    if (PQresultStatus(result) == PGRES_SINGLE_TUPLE)
      tally.Add(number(0), number(1), number(2), text(3));
    ended_well = PQresultStatus(result) == PGRES_TUPLES_OK;
    PQclear(result);
  }
  return tally.Finish(ended_well);
}

}  // namespace pgkeel::test
