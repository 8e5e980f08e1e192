#include "tests/soak/caller.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <thread>
#include <vector>

#include "tests/support/copy_calls.h"
#include "tests/support/expectations.h"
#include "tests/support/keyed_calls.h"
#include "tests/support/listen_call.h"
#include "tests/support/multi_calls.h"
#include "tests/support/packed_rows.h"
#include "tests/support/standard_services.h"
#include "tests/support/values.h"

namespace pgkeel::test {

void SoakCaller::Run(const std::stop_token& stop) {
  constexpr std::array kTurns = {
      &SoakCaller::Read,       &SoakCaller::Read,   &SoakCaller::Read,      &SoakCaller::Read,
      &SoakCaller::Misbehave,  &SoakCaller::Cancel, &SoakCaller::SendBatch, &SoakCaller::ReadStream,
      &SoakCaller::MoveStock,  &SoakCaller::Pay,    &SoakCaller::Observe,   &SoakCaller::UseSession,
      &SoakCaller::UseSession, &SoakCaller::Copy,   &SoakCaller::Subscribe, &SoakCaller::Multiplex,
      &SoakCaller::UsePort,    &SoakCaller::UsePort};
  while (!stop.stop_requested() && !testing::Test::HasFailure()) {
    (this->*kTurns.at(Below(kTurns.size())))();
    std::this_thread::sleep_for(std::chrono::milliseconds(Below(80)));
  }
  session_.reset();
  multiplexed_.reset();
  subscription_.reset();
  client_.reset();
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
  NoteFailure(code, expected, status.error_message());
  return false;
}

template <typename AnyAnswer>
bool SoakCaller::Note(const AnyAnswer& answer, v1::FailureCode expected) {
  if (answer.ok()) return Note(grpc::Status::OK);
  NoteFailure(answer.failure.code(), expected, answer.Text());
  return false;
}

void SoakCaller::NoteFailure(v1::FailureCode code, v1::FailureCode expected,
                             const std::string& message) {
  ++endings_[v1::FailureCode_Name(code)];
  EXPECT_TRUE((code == expected && code != v1::FAILURE_CODE_UNSPECIFIED) ||
              code == kConnectionFailed || code == kCircuitOpen || code == kPoolExhausted)
      << message;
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

// One session lasts for many turns, and holds nothing between them.
void SoakCaller::UseSession() {
  if (session_ == nullptr || Below(100) == 0) {
    session_ = std::make_unique<SessionCall>(server_, StreamOptions{.deadline = kNoDeadline});
  }
  if (!WorkIn(*session_)) session_.reset();
}

bool SoakCaller::WorkIn(SessionCall& session) {
  const StepAnswer found =
      session.Run("SELECT concat(current_setting('app.left', true), to_regclass('scratch'))");
  if (!Note(found)) return false;
  EXPECT_EQ(found.Text(), "");
  const std::string from = std::to_string(Below(9'999));
  switch (Below(4)) {
    case 0:
      return Note(session.Script("BEGIN; UPDATE items SET stock = stock - 1 WHERE id = " + from)) &&
             Below(6) != 0 &&
             Note(session.Run("UPDATE items SET stock = stock + 1 WHERE id = 1 + " + from)) &&
             Note(session.Run("COMMIT"));
    case 1: {
      if (!Note(session.Script("SELECT litter(); CREATE TEMP TABLE scratch AS SELECT " + from))) {
        return false;
      }
      const StepAnswer kept = session.Run("TABLE scratch");
      EXPECT_TRUE(!Note(kept) || kept.Text() == from) << kept;
      return Below(6) != 0 && Note(session.Run("DISCARD ALL"));
    }
    case 2:
      session.Send(StatementStep("SELECT pg_sleep(60)"));
      std::this_thread::sleep_for(std::chrono::microseconds(Below(20'000)));
      session.SendCancel();
      EXPECT_FALSE(Note(session.Await(), v1::FAILURE_CODE_CANCELLED));
      return true;
    default:
      EXPECT_FALSE(Note(session.Run(StatementsStep({"SELECT 1", "SELECT 1 / 0"})), kQueryError));
      return true;
  }
}

// One stream lasts for many turns. Each sends some reads, a call that fails and one to cancel.
void SoakCaller::Multiplex() {
  if (multiplexed_ == nullptr || multiplexed_->closing()) {
    multiplexed_ =
        std::make_unique<MultiplexStream>(server_, StreamOptions{.deadline = kNoDeadline});
  }
  const int reads = Below(20);
  v1::MultiplexRequest message;
  for (int id = 0; id < reads; ++id)
    AddCall(message, id, Packed(Request("SELECT id FROM items WHERE id = $1", {Int(id)})));
  AddCall(message, reads, BatchOfSql({"SELECT litter()", "SELECT 1 / 0"}));
  multiplexed_->Send(message);
  const std::uint64_t sleeper = multiplexed_->Start(Request("SELECT pg_sleep(60)"));
  std::this_thread::sleep_for(std::chrono::microseconds(Below(20'000)));
  if (Below(100) == 0) {
    ++endings_["ABANDONED"];
    multiplexed_.reset();
    return;
  }
  multiplexed_->SendCancel(sleeper);
  for (int id = 0; id < reads; ++id) {
    const MultiplexedAnswer answer = multiplexed_->Await(id);
    if (!Note(answer)) continue;
    EXPECT_EQ(Unpack(answer.result()), TextRows{{std::to_string(id)}});
  }
  EXPECT_FALSE(Note(multiplexed_->Await(reads), kQueryError));
  EXPECT_FALSE(Note(multiplexed_->Await(sleeper), v1::FAILURE_CODE_CANCELLED));
}

// Exports some items and loads them again, into a table that keeps none.
void SoakCaller::Copy() {
  const int rows = Below(3000);
  const CopyOutAnswer out =
      CopyOutCall(server_, "COPY (TABLE items LIMIT " + std::to_string(rows) + ") TO STDOUT")
          .Finish();
  if (!Note(out.status)) return;
  EXPECT_EQ(std::ranges::count(out.data, '\n'), rows);
  CopyInCall load(server_, "COPY items FROM STDIN WHERE id < 0");
  load.Send(out.data);
  const int ending = Below(6);
  if (ending == 0) {
    ++endings_["ABANDONED"];
  } else if (ending == 1) {
    EXPECT_FALSE(Note(load.Commit("bad\n").status, kQueryError));
  } else {
    Note(load.Commit().status);
  }
}

// One subscription lasts for many turns, so that faults meet it.
void SoakCaller::Subscribe() {
  const std::string channel = "caller" + std::to_string(number_);
  if (subscription_ == nullptr || Below(50) == 0) {
    subscription_ = std::make_unique<ListenCall>(server_, std::vector{channel},
                                                 StreamOptions{.deadline = kNoDeadline});
    if (subscription_->Next() != ListenCall::kListening) return Unsubscribe();
  }
  const std::string payload = std::to_string(random_());
  if (!Note(Query(server_, "SELECT pg_notify($1, $2)", {Text(channel), Text(payload)}).status)) {
    return;
  }
  // Before it may come those that followed a gap, or whose calls failed.
  for (std::string event; (event = subscription_->Next()) != channel + ": " + payload;) {
    if (event == ListenCall::kEnded) return Unsubscribe();
    if (event.starts_with(channel + ": ")) continue;
    EXPECT_EQ(event, ListenCall::kConnectionGap);
    ++endings_["GAP"];
    return;
  }
}

void SoakCaller::Unsubscribe() {
  EXPECT_FALSE(Note(subscription_->Finish().status, kShuttingDown));
  subscription_.reset();
}

// Its client lives through many turns, and keeps a setting and a prepared statement.
void SoakCaller::UsePort() {
  namespace pq = wire_message;
  const auto note = [&](const WireAnswer& answer, const std::string& expected = "") {
    ++endings_["port " + (answer.ok() ? "OK" : answer.sqlstate)];
    const std::array<std::string, 6> allowed = {"55000", "08006", "08007",
                                                "57P03", "53300", expected};
    EXPECT_TRUE(answer.ok() ||
                (!answer.sqlstate.empty() && std::ranges::count(allowed, answer.sqlstate) > 0))
        << answer;
    return answer.ok();
  };
  const std::string own = std::to_string(number_);
  if (client_ == nullptr) {
    auto fresh = std::make_unique<WireClient>(server_.postgres_port());
    const std::string prepare = pq::Extended("SET app.own = " + own) +
                                pq::Parse("own", "SELECT current_setting('app.own')") + pq::Sync();
    if (note(fresh->LogIn({{"user", "any"}, {"database", database_}})) &&
        note(fresh->Exchange(prepare))) {
      client_ = std::move(fresh);
    }
    return;
  }
  const int kind = Below(20);
  WireAnswer answer;
  if (kind < 12) {
    answer = client_->Exchange(pq::Bind("", "own") + pq::Execute("") + pq::Sync());
    if (note(answer)) {
      EXPECT_EQ(answer.Text(), own);
    }
  } else if (kind < 15) {
    note(answer = client_->Run("BEGIN; COPY (TABLE items LIMIT 2000) TO STDOUT; COMMIT"));
  } else if (kind < 18) {
    client_->Send(pq::Simple("SELECT pg_sleep(0.05)"));
    client_->Cancel();
    note(answer = client_->Await(), "57014");
  } else {
    client_->Send(pq::Simple(kind == 18 ? "SELECT litter()" : "BEGIN; TABLE items"));  // and dies
  }
  if (!answer.ok()) client_.reset();
}

void SoakCaller::Observe() {
  if (Below(10) == 0) {
    EXPECT_FALSE(server_.Metrics().empty());
  }
  EXPECT_LE(server_.Stats().pool().total_connections(), 10U);
  EXPECT_EQ(HealthWatch(server_.channel(), "").Next(), "SERVING");
}

}  // namespace pgkeel::test
