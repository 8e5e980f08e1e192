#include "tests/soak/caller.h"

#include <gtest/gtest.h>

#include <array>
#include <thread>
#include <vector>

#include "tests/support/expectations.h"
#include "tests/support/keyed_calls.h"
#include "tests/support/multi_calls.h"
#include "tests/support/standard_services.h"
#include "tests/support/values.h"

namespace pgkeel::test {

void SoakCaller::Run(const std::stop_token& stop) {
  constexpr std::array kTurns = {
      &SoakCaller::Read,      &SoakCaller::Read,   &SoakCaller::Read,      &SoakCaller::Read,
      &SoakCaller::Misbehave, &SoakCaller::Cancel, &SoakCaller::SendBatch, &SoakCaller::ReadStream,
      &SoakCaller::MoveStock, &SoakCaller::Pay,    &SoakCaller::Observe};
  while (!stop.stop_requested() && !testing::Test::HasFailure()) {
    (this->*kTurns.at(Below(kTurns.size())))();
    std::this_thread::sleep_for(std::chrono::milliseconds(Below(80)));
  }
}

bool SoakCaller::Note(const grpc::Status& status, v1::FailureCode expected) {
  if (status.ok()) {
    ++endings_["OK"];
    return true;
  }
  const std::optional<v1::Failure> failure = DecodeFailure(status);
  // A caller that cancels is not there to be told why.
  const bool own_cancel = !failure && status.error_code() == grpc::CANCELLED;
  const v1::FailureCode code = failure      ? failure->code()
                               : own_cancel ? v1::FAILURE_CODE_CANCELLED
                                            : v1::FAILURE_CODE_INTERNAL;
  ++endings_[v1::FailureCode_Name(code)];
  EXPECT_TRUE(code == expected || code == kConnectionFailed || code == kCircuitOpen ||
              code == kPoolExhausted)
      << status.error_message();
  return false;
}

void SoakCaller::Read() {
  const int id = Below(10'000);
  // A quarter of the texts are never seen again.
  const std::string alias = Below(4) == 0 ? "c" + std::to_string(random_()) : "c";
  const Answer answer =
      Query(server_,
            "SELECT id AS " + alias +
                ", coalesce(current_setting('app.left', true), '') FROM items WHERE id = $1",
            {Int(id)});
  if (!Note(answer.status)) return;
  EXPECT_EQ(answer.Cell(0, 0), Int(id));
  EXPECT_EQ(answer.Text(0, 1), "");
}

void SoakCaller::Misbehave() {
  struct Case {
    const char* sql;
    v1::FailureCode code;
  };
  constexpr std::array<Case, 5> kCases = {
      {{"SELECT 1 / 0", kQueryError},
       {"LISTEN news", kInvalidRequest},
       {"SELECT litter()", v1::FAILURE_CODE_UNSPECIFIED},
       {"SELECT pg_sleep(60)", kTimeout},
       {"SELECT repeat('x', 1000000) FROM generate_series(1, 5)", kResultTooLarge}}};
  const Case& chosen = kCases.at(Below(Below(10) == 0 ? 5 : 4));
  v1::QueryRequest request = Request(chosen.sql);
  if (chosen.code == kTimeout) Set(request.mutable_options()->mutable_timeout(), 50ms);
  EXPECT_TRUE(!Note(Query(server_, request).status, chosen.code) || chosen.code == 0) << chosen.sql;
}

void SoakCaller::Cancel() {
  BackgroundQuery call(server_, "SELECT pg_sleep(60)");
  std::this_thread::sleep_for(std::chrono::microseconds(Below(20'000)));
  call.Cancel();
  EXPECT_FALSE(Note(call.Await().status, v1::FAILURE_CODE_CANCELLED));
}

void SoakCaller::SendBatch() {
  const bool independent = Below(2) == 0;
  std::vector<v1::Statement> statements;
  for (int i = Below(30); i >= 0; --i) {
    const int divisor = independent && Below(10) == 0 ? 0 : 1;
    statements.push_back(
        Statement("SELECT $1::int / $2", {Int(std::ssize(statements)), Int(divisor)}));
  }
  const BatchAnswer answer =
      Batch(server_, BatchOf(statements, independent ? Mode::kIndependent : Mode::kAtomic));
  if (!Note(answer.status)) return;
  for (int i = 0; i < std::ssize(statements); ++i) {
    if (answer.response.entries(i).has_failure()) continue;
    EXPECT_EQ(answer.Text(i), std::to_string(i));
  }
}

// Each stream has a TCP connection of its own.
void SoakCaller::ReadStream() {
  if (Below(10) == 0) {
    Stream endless(server_, "SELECT repeat('x', 10000), generate_series(1, 100000000)");
    endless.Next();
    endless.Cancel();
    EXPECT_FALSE(Note(endless.Finish().status, v1::FAILURE_CODE_CANCELLED));
    return;
  }
  const int rows = Below(3000);
  Stream stream(server_, "SELECT * FROM items LIMIT " + std::to_string(rows));
  if (!Note(stream.Finish().status)) return;
  EXPECT_EQ(stream.rows(), rows);
}

void SoakCaller::MoveStock() {
  Txn txn(server_);
  const int from = Below(9'999);
  txn.Run("UPDATE items SET stock = stock - 1 WHERE id = $1", {Int(from)});
  const int ending = Below(6);
  if (ending == 0) {
    ++endings_["ABANDONED"];
    return;
  }
  txn.Run("UPDATE items SET stock = stock + 1 WHERE id = $1", {Int(from + 1)});
  Note((ending == 1 ? txn.Rollback() : txn.Commit()).status);
}

// Sends each until it is acknowledged, and some once more.
void SoakCaller::Pay() {
  const int n = ++payments_;
  const v1::QueryRequest request = (Below(2) == 0 ? Bufferable : Keyed)(
      std::to_string(number_) + "/" + std::to_string(n), "INSERT INTO payments VALUES ($1, $2)",
      {Int(number_), Int(n)});
  for (int sends = Below(5) == 0 ? 2 : 1; sends > 0; --sends) {
    ASSERT_TRUE(Eventually([&] { return Note(Query(server_, request).status); }, 2min));
  }
}

void SoakCaller::Observe() {
  if (Below(10) == 0) {
    EXPECT_FALSE(server_.Metrics().empty());
  }
  EXPECT_LE(server_.Stats().pool().total_connections(), 10U);
  EXPECT_EQ(HealthWatch(server_.channel(), "").Next(), "SERVING");
}

}  // namespace pgkeel::test
