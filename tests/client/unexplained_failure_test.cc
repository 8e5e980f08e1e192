// How the client ends calls that pgkeel itself does not end, against a stand-in for a proxy or a
// broken service.
#include <gmock/gmock.h>
#include <grpcpp/grpcpp.h>
#include <gtest/gtest.h>

#include <atomic>
#include <chrono>
#include <future>
#include <memory>
#include <stop_token>
#include <string>
#include <vector>

#include "pgkeel/client.h"
#include "pgkeel/v1/database_service.grpc.pb.h"
#include "tests/support/eventually.h"
#include "tests/support/loopback.h"

namespace pgkeel::test {
namespace {

using pgkeel::Sql;
using testing::HasSubstr;

constexpr RetryPolicy kOnce{.enabled = false};

std::string Loopback(int port) { return "127.0.0.1:" + std::to_string(port); }

// Query's SQL is the status code to answer with, "hang" or "inspect".
class StandIn final : public v1::DatabaseService::Service {
 public:
  explicit StandIn(int port = 0) {
    grpc::ServerBuilder builder;
    builder.AddListeningPort(Loopback(port), grpc::InsecureServerCredentials(), &port_);
    server_ = builder.RegisterService(this).BuildAndStart();
  }
  StandIn(const StandIn&) = delete;
  StandIn& operator=(const StandIn&) = delete;
  ~StandIn() override { server_->Shutdown(std::chrono::system_clock::now()); }

  std::string address() const { return Loopback(port_); }
  int queries() const { return queries_; }

  grpc::Status Query(grpc::ServerContext* context, const v1::QueryRequest* request,
                     v1::QueryResponse* response) override {
    ++queries_;
    const std::string& sql = request->statement().sql();
    if (sql == "hang") {
      EXPECT_TRUE(Eventually([&] { return context->IsCancelled(); }));
      return {grpc::StatusCode::DEADLINE_EXCEEDED, ""};
    }
    if (sql == "inspect") {
      *response->mutable_info()->mutable_statement_timeout() = request->options().timeout();
      const bool has_deadline = context->deadline() != std::chrono::system_clock::time_point::max();
      response->mutable_result()->set_command_tag(has_deadline ? "deadline" : "none");
      return grpc::Status::OK;
    }
    return {static_cast<grpc::StatusCode>(std::stoi(sql)), "upstream says no", "\xff not a Status"};
  }

  grpc::Status StreamQuery(grpc::ServerContext* /*context*/,
                           const v1::StreamQueryRequest* /*request*/,
                           grpc::ServerWriter<v1::StreamQueryResponse>* writer) override {
    v1::StreamQueryResponse message;
    message.mutable_chunk()->add_rows();
    writer->Write(message);
    return grpc::Status::OK;  // without the last chunk
  }

  // Answers every step but "break" and the commit.
  grpc::Status Transaction(
      grpc::ServerContext* /*context*/,
      grpc::ServerReaderWriter<v1::TransactionResponse, v1::TransactionRequest>* stream) override {
    v1::TransactionRequest request;
    while (stream->Read(&request) && !request.has_commit() &&
           request.statement().sql() != "break") {
      stream->Write({});
    }
    return {grpc::StatusCode::UNAVAILABLE, "upstream reset"};
  }

 private:
  int port_ = 0;
  std::atomic<int> queries_ = 0;
  std::unique_ptr<grpc::Server> server_;
};

TEST(UnexplainedFailure, ARefusedConnectionExecutedNothing) {
  const ReservedPort port;
  const auto response =
      Client({.address = Loopback(port.number()), .retry = kOnce}).Query(Sql("0"));
  EXPECT_EQ(response.failure().code(), v1::FAILURE_CODE_CONNECTION_FAILED);
  EXPECT_EQ(response.failure().outcome(), v1::OUTCOME_NOT_EXECUTED);
  EXPECT_TRUE(response.failure().retryable());
  EXPECT_THAT(response.failure().message(), HasSubstr("refused"));
}

TEST(UnexplainedFailure, AListenerThatNeverSpeaksEndsTheCallWithoutATimeout) {
  const ReservedPort port;
  const Descriptor listener = ListenOn(port.number());
  const Client client(
      {.address = Loopback(port.number()), .connect_timeout = 300ms, .retry = kOnce});
  const v1::Failure failure = client.Query(Sql("0")).failure();
  EXPECT_EQ(failure.code(), v1::FAILURE_CODE_CONNECTION_FAILED);
  EXPECT_EQ(failure.outcome(), v1::OUTCOME_NOT_EXECUTED);
}

TEST(UnexplainedFailure, TheFirstCallAfterTheServiceIsBackSucceeds) {
  const ReservedPort port;
  const Client client({.address = Loopback(port.number()), .retry = kOnce});
  for (int round = 0; round < 3; ++round) {
    // A call that races the last stand-in's close may be sent, and is then rightly unknown.
    EXPECT_FALSE(client.Query(Sql("0")).ok());
    for (int i = 0; i < 3; ++i) {
      EXPECT_EQ(client.Query(Sql("0")).failure().outcome(), v1::OUTCOME_NOT_EXECUTED);
    }
    const StandIn service(port.number());
    EXPECT_TRUE(client.Query(Sql("0")).ok());
  }
}

TEST(UnexplainedFailure, AnyBareStatusIsAnUnknownOutcomeAndIsNotResent) {
  const StandIn service;
  const Client client({.address = service.address()});
  for (int code = 1; code <= 16; ++code) {
    const v1::Failure failure = client.Query(Sql(std::to_string(code))).failure();
    EXPECT_EQ(failure.outcome(), v1::OUTCOME_UNKNOWN) << code;
    EXPECT_FALSE(failure.retryable()) << code;
    EXPECT_NE(failure.code(), v1::FAILURE_CODE_UNSPECIFIED) << code;
    EXPECT_FALSE(failure.suggestion().empty()) << code;
  }
  EXPECT_EQ(service.queries(), 16);
  EXPECT_TRUE(client.Query(Sql("14"), {.read_only = true, .retry = kOnce}).failure().retryable());
}

TEST(UnexplainedFailure, ATimeoutIsSentTwiceAndNoTimeoutSendsNoDeadline) {
  const StandIn service;
  const Client client({.address = service.address()});
  const v1::QueryResponse timed = *client.Query(Sql("inspect"), {.timeout = 1000s});
  EXPECT_EQ(timed.result().command_tag(), "deadline");
  EXPECT_NEAR(static_cast<double>(timed.info().statement_timeout().seconds()), 990, 9);
  EXPECT_EQ(client.Query(Sql("inspect"))->result().command_tag(), "none");
  EXPECT_TRUE(client.Query(Sql("inspect"), {.timeout = std::chrono::nanoseconds::max()}).ok());
}

TEST(UnexplainedFailure, ABareDeadlineIsATimeoutOfUnknownOutcome) {
  const StandIn service;
  const Client client({.address = service.address()});
  ASSERT_TRUE(client.Query(Sql("0")).ok());
  const v1::Failure failure = client.Query(Sql("hang"), {.timeout = 300ms}).failure();
  EXPECT_EQ(failure.code(), v1::FAILURE_CODE_TIMEOUT);
  EXPECT_EQ(failure.outcome(), v1::OUTCOME_UNKNOWN);
}

TEST(UnexplainedFailure, AServiceThatIsAliveButNeverAnswersIsGivenUpOn) {
  const StandIn service;
  const Client client({.address = service.address(), .liveness_interval = 1s, .max_silence = 2s});
  const v1::Failure failure = client.Query(Sql("hang")).failure();
  EXPECT_THAT(failure.message(), HasSubstr("max_silence"));
  EXPECT_EQ(failure.outcome(), v1::OUTCOME_UNKNOWN);
}

TEST(UnexplainedFailure, AStopTokenEndsACallFromAnotherThread) {
  const StandIn service;
  const Client client({.address = service.address()});
  const std::stop_source stop;
  auto call = std::async([&] { return client.Query(Sql("hang"), {.stop = stop.get_token()}); });
  EXPECT_TRUE(Eventually([&] { return service.queries() == 1; }));
  std::stop_source(stop).request_stop();
  const v1::Failure failure = call.get().failure();
  EXPECT_EQ(failure.code(), v1::FAILURE_CODE_CANCELLED);
  EXPECT_EQ(failure.outcome(), v1::OUTCOME_UNKNOWN);
}

TEST(UnexplainedFailure, WhatIsStoppedLateOrNotUtf8IsNeverSent) {
  const StandIn service;
  const Client client({.address = service.address()});
  std::stop_source stop;
  stop.request_stop();
  for (const auto& response :
       {client.Query(Sql("0"), {.stop = stop.get_token()}), client.Query(Sql("0"), {.timeout = 0s}),
        client.Query(Sql("0\xff")), client.Query(Sql("0", std::vector<std::string>{"\xff"})),
        client.Query(Sql("0"), {.settings = {{"a.b", "\xff"}}})}) {
    EXPECT_EQ(response.failure().outcome(), v1::OUTCOME_NOT_EXECUTED);
  }
  EXPECT_EQ(service.queries(), 0);
}

TEST(UnexplainedFailure, AStreamWithoutItsLastChunkIsNoSuccess) {
  const StandIn service;
  RowStream stream = *Client({.address = service.address()}).StreamQuery(Sql("0"));
  EXPECT_NE(stream.Next(), nullptr);
  EXPECT_EQ(stream.Finish().failure().outcome(), v1::OUTCOME_UNKNOWN);
}

TEST(UnexplainedFailure, ATransactionIsUnknownOnlyOnceItsCommitWasSent) {
  const StandIn service;
  const Client client({.address = service.address()});
  Transaction broken = *client.Begin();
  EXPECT_EQ(broken.Execute(Sql("break")).failure().outcome(), v1::OUTCOME_ROLLED_BACK);
  EXPECT_EQ(broken.Commit().failure().outcome(), v1::OUTCOME_ROLLED_BACK);

  int attempts = 0;
  const auto result = client.RunInTransaction([&](Transaction& transaction) {
    ++attempts;
    return transaction.Execute(Sql("fine"));
  });
  EXPECT_EQ(result.failure().outcome(), v1::OUTCOME_UNKNOWN);
  EXPECT_EQ(attempts, 1);
}

}  // namespace
}  // namespace pgkeel::test
