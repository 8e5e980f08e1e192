// What the client repeats and what it then reports, against a service that follows a script.
#include <gmock/gmock.h>
#include <google/protobuf/util/time_util.h>
#include <grpcpp/grpcpp.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <chrono>
#include <future>
#include <memory>
#include <mutex>
#include <set>
#include <stop_token>
#include <string>
#include <utility>
#include <vector>

#include "pgkeel/client.h"
#include "pgkeel/v1/database_service.grpc.pb.h"
#include "pgkeel/wire/status.pb.h"
#include "tests/support/eventually.h"
#include "tests/support/loopback.h"

namespace pgkeel::test {
namespace {

using Clock = std::chrono::steady_clock;
using google::protobuf::util::TimeUtil;
using pgkeel::Sql;
using testing::HasSubstr;
using testing::MatchesRegex;
using testing::Not;

grpc::Status Failing(v1::Outcome outcome, bool retryable,
                     std::chrono::nanoseconds retry_after = 0s) {
  v1::Failure failure;
  failure.set_code(retryable ? v1::FAILURE_CODE_CONNECTION_FAILED : v1::FAILURE_CODE_QUERY_ERROR);
  failure.set_outcome(outcome);
  failure.set_retryable(retryable);
  *failure.mutable_retry_after() = TimeUtil::NanosecondsToDuration(retry_after.count());
  wire::Status details;
  details.add_details()->PackFrom(failure);
  return {grpc::StatusCode::UNKNOWN, "scripted", details.SerializeAsString()};
}

grpc::Status Busy(std::chrono::nanoseconds retry_after = 0s) {
  return Failing(v1::OUTCOME_NOT_EXECUTED, /*retryable=*/true, retry_after);
}

grpc::Status Bare() { return {grpc::StatusCode::UNAVAILABLE, "upstream reset"}; }

// Gives its answers in order, and then the last again and again.
class Scripted final : public v1::DatabaseService::Service {
 public:
  explicit Scripted(std::vector<grpc::Status> answers = {grpc::Status::OK})
      : answers_(std::move(answers)) {
    grpc::ServerBuilder builder;
    builder.AddListeningPort("127.0.0.1:0", grpc::InsecureServerCredentials(), &port_);
    server_ = builder.RegisterService(this).BuildAndStart();
  }
  Scripted(const Scripted&) = delete;
  Scripted& operator=(const Scripted&) = delete;
  ~Scripted() override { server_->Shutdown(std::chrono::system_clock::now()); }

  std::string address() const { return "127.0.0.1:" + std::to_string(port_); }
  std::vector<v1::QueryRequest> requests() {
    const std::scoped_lock lock(mutex_);
    return requests_;
  }

  grpc::Status Query(grpc::ServerContext* /*context*/, const v1::QueryRequest* request,
                     v1::QueryResponse* /*response*/) override {
    const std::scoped_lock lock(mutex_);
    requests_.push_back(*request);
    return answers_[std::min(requests_.size(), answers_.size()) - 1];
  }

 private:
  const std::vector<grpc::Status> answers_;
  int port_ = 0;
  std::mutex mutex_;
  std::vector<v1::QueryRequest> requests_;
  std::unique_ptr<grpc::Server> server_;
};

TEST(Retry, EveryAttemptHasTheSameKeyAndLessTime) {
  Scripted service({Bare(), Busy(), grpc::Status::OK});
  const Client client({.address = service.address(), .generate_keys = true});
  ASSERT_TRUE(client.Query(Sql("w"), {.timeout = 20s}).ok());
  const auto requests = service.requests();
  ASSERT_EQ(requests.size(), 3);
  EXPECT_NE(requests[0].write().idempotency_key(), "");
  for (const int i : {1, 2}) {
    EXPECT_EQ(requests[i].write().idempotency_key(), requests[0].write().idempotency_key());
    EXPECT_LT(TimeUtil::DurationToNanoseconds(requests[i].options().timeout()),
              TimeUtil::DurationToNanoseconds(requests[i - 1].options().timeout()));
  }
}

TEST(Retry, AnUnkeyedWriteOfUnknownFateIsNeverRepeated) {
  for (const grpc::Status& answer : {Bare(), Failing(v1::OUTCOME_UNKNOWN, /*retryable=*/true)}) {
    Scripted service({answer, grpc::Status::OK});
    EXPECT_EQ(Client({.address = service.address()}).Query(Sql("w")).failure().outcome(),
              v1::OUTCOME_UNKNOWN);
    EXPECT_EQ(service.requests().size(), 1);
  }
}

TEST(Retry, AReadOnlyCallIsRepeatedAfterABareStatusAndGetsNoKey) {
  Scripted service({Bare(), grpc::Status::OK});
  const Client client({.address = service.address(), .generate_keys = true});
  EXPECT_TRUE(client.Query(Sql("r"), {.read_only = true}).ok());
  EXPECT_FALSE(service.requests().back().has_write());
}

TEST(Retry, ALaterAttemptCannotDenyWhatAnEarlierOneMayHaveDone) {
  for (const v1::Outcome earlier : {v1::OUTCOME_UNKNOWN, v1::OUTCOME_COMMITTED}) {
    for (const v1::Outcome last :
         {v1::OUTCOME_NOT_EXECUTED, v1::OUTCOME_ROLLED_BACK, v1::OUTCOME_UNKNOWN}) {
      Scripted service({Failing(earlier, true), Busy(), Failing(last, false)});
      const v1::Failure failure = Client({.address = service.address()})
                                      .Query(Sql("w"), {.idempotency_key = "k"})
                                      .failure();
      EXPECT_EQ(failure.code(), v1::FAILURE_CODE_QUERY_ERROR);
      EXPECT_EQ(failure.outcome(), earlier) << Name(last);
    }
  }
}

TEST(Retry, AStopDuringTheWaitEndsItAndKeepsTheDoubt) {
  Scripted service({Bare(), Busy(10min)});
  const Client client({.address = service.address()});
  std::stop_source stop;
  auto call = std::async(std::launch::async, [&] {
    return client.Query(Sql("w"),
                        {.timeout = 1h, .stop = stop.get_token(), .idempotency_key = "k"});
  });
  EXPECT_TRUE(Eventually([&] { return service.requests().size() == 2; }));
  stop.request_stop();
  const v1::Failure failure = call.get().failure();
  EXPECT_EQ(failure.code(), v1::FAILURE_CODE_CANCELLED);
  EXPECT_EQ(failure.outcome(), v1::OUTCOME_UNKNOWN);
}

TEST(Retry, RetryAfterIsWaitedOut) {
  Scripted service({Busy(300ms), grpc::Status::OK});
  const Clock::time_point began = Clock::now();
  EXPECT_TRUE(Client({.address = service.address()}).Query(Sql("w"), {.timeout = 20s}).ok());
  EXPECT_GE(Clock::now() - began, 300ms);
}

TEST(Retry, ARetryAfterPastTheDeadlineFailsAtOnce) {
  Scripted service({Busy(2min)});
  const Clock::time_point began = Clock::now();
  EXPECT_TRUE(Client({.address = service.address()})
                  .Query(Sql("w"), {.timeout = 1min})
                  .failure()
                  .retryable());
  EXPECT_LT(Clock::now() - began, kPatience);
  EXPECT_EQ(service.requests().size(), 1);
}

TEST(Retry, AttemptsEndWithTheTimeoutOrWithoutOneAtTheirOwnLimit) {
  for (const CallOptions& options :
       {CallOptions{.timeout = 1s, .retry = RetryPolicy{.max_elapsed = 1h}},
        CallOptions{.retry = RetryPolicy{.max_elapsed = 1s}}}) {
    Scripted service({Busy()});
    const Clock::time_point began = Clock::now();
    EXPECT_FALSE(Client({.address = service.address()}).Query(Sql("w"), options).ok());
    EXPECT_LT(Clock::now() - began, kPatience);
    EXPECT_GT(service.requests().size(), 1);
    EXPECT_LT(service.requests().size(), 30);
  }
}

TEST(Retry, ItCanBeTurnedOffForAClientOrACall) {
  Scripted service({Busy()});
  EXPECT_FALSE(
      Client({.address = service.address(), .retry = {.enabled = false}}).Query(Sql("w")).ok());
  EXPECT_FALSE(Client({.address = service.address()})
                   .Query(Sql("w"), {.retry = RetryPolicy{.enabled = false}})
                   .ok());
  EXPECT_EQ(service.requests().size(), 2);
}

TEST(Retry, AnUnknownOutcomeNamesTheKeyThatWasGenerated) {
  Scripted service({Bare()});
  const Client client({.address = service.address(), .retry = {.enabled = false}});
  const v1::Failure failure = client.Query(Sql("w"), {.generate_key = true}).failure();
  EXPECT_THAT(failure.suggestion(), HasSubstr(service.requests().at(0).write().idempotency_key()));
  EXPECT_FALSE(failure.retryable());
}

TEST(Keys, AreDistinctUuids) {
  std::set<std::string> keys;
  for (int i = 0; i < 10000; ++i) keys.insert(NewKey());
  EXPECT_EQ(keys.size(), 10000);
  EXPECT_THAT(*keys.begin(),
              MatchesRegex("[0-9a-f]{8}-[0-9a-f]{4}-7[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}"));
}

TEST(Keys, ACallThatCannotHaveOneRefusesIt) {
  Scripted service;
  const Client client({.address = service.address()});
  const CallOptions keyed{.idempotency_key = "k"};
  for (const v1::Failure& failure :
       {client.StreamQuery(Sql("w"), keyed).failure(), client.Begin(keyed).failure(),
        client.IndependentBatch({Sql("w")}, keyed).failure()}) {
    EXPECT_EQ(failure.code(), v1::FAILURE_CODE_INVALID_REQUEST);
    EXPECT_EQ(failure.outcome(), v1::OUTCOME_NOT_EXECUTED);
  }
}

TEST(Token, IsRemovedFromAProxysRefusal) {
  Scripted service({{grpc::StatusCode::UNAUTHENTICATED, "bad header: Bearer s3cret"}});
  const auto response = Client({.address = service.address(), .token = "s3cret"}).Query(Sql("w"));
  EXPECT_EQ(response.failure().code(), v1::FAILURE_CODE_UNAUTHENTICATED);
  EXPECT_THAT(Describe(response.failure()), Not(HasSubstr("s3cret")));
}

TEST(RoundRobin, CallsAreSharedEvenlyAmongTheReplicasThatAreUp) {
  Scripted first;
  Scripted second;
  const ReservedPort down;
  const std::string third = "127.0.0.1:" + std::to_string(down.number());
  // A list, and one target with several addresses, as a headless name is.
  for (const char* scheme : {"", "ipv4:"}) {
    const Client client({.address = scheme + first.address() + "," + third + "," + second.address(),
                         .retry = {.enabled = false}});
    const auto share = [&] {
      const std::size_t before = first.requests().size();
      for (int i = 0; i < 20; ++i) EXPECT_TRUE(client.Query(Sql("w")).ok());
      return first.requests().size() - before;
    };
    EXPECT_TRUE(Eventually([&] { return share() == 10 && share() == 10; })) << scheme;
  }
}

}  // namespace
}  // namespace pgkeel::test
