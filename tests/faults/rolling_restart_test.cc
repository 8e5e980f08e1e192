// Generated stubs with no retry code, behind a TCP balancer, while each replica restarts in turn.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <array>
#include <atomic>
#include <csignal>
#include <future>
#include <iostream>
#include <list>
#include <mutex>
#include <optional>
#include <string>
#include <thread>
#include <vector>

#include "tests/support/certificates.h"
#include "tests/support/flood.h"
#include "tests/support/server_test.h"
#include "tests/support/tcp_balancer.h"

namespace pgkeel::test {
namespace {

using Stub = v1::DatabaseService::Stub;

constexpr int kBusyCallers = 6;
constexpr const char* kInsert = "INSERT INTO t VALUES (1)";
constexpr const char* kInsertWhenUnlocked =
    "INSERT INTO t SELECT 1 FROM pg_advisory_xact_lock_shared(1) RETURNING n";

grpc::Status InsertByQuery(Stub& stub, grpc::ClientContext& context, const char* sql) {
  v1::QueryResponse response;
  return stub.Query(&context, Request(sql), &response);
}

grpc::Status InsertByStream(Stub& stub, grpc::ClientContext& context, const char* sql) {
  v1::StreamQueryRequest request;
  request.mutable_statement()->set_sql(sql);
  const auto stream = stub.StreamQuery(&context, request);
  for (v1::StreamQueryResponse message; stream->Read(&message);) message.Clear();
  return stream->Finish();
}

grpc::Status InsertByTransaction(Stub& stub, grpc::ClientContext& context, const char* sql) {
  std::array<v1::TransactionRequest, 2> steps;
  steps[0].mutable_statement()->set_sql(sql);
  steps[1].mutable_commit();
  const auto stream = stub.Transaction(&context);
  v1::TransactionResponse reply;
  for (const v1::TransactionRequest& step : steps) {
    if (!stream->Write(step) || !stream->Read(&reply)) break;
  }
  return stream->Finish();
}

constexpr std::array kWays = {InsertByQuery, InsertByStream, InsertByTransaction};

// The parameter is whether TLS is on.
class RollingRestartTest : public ServerTest, public testing::WithParamInterface<bool> {
 protected:
  void StartReplica(int replica) {
    Variables settings = {
        {"DATABASE_URL", Url()},
        {"POOL_MAX_SIZE", "20"},
        {"PGKEEL_LISTEN", "127.0.0.1:" + std::to_string(ports_.at(replica).number())}};
    if (GetParam()) {
      const Identity identity = authority_.Issue("server");
      settings.insert({{"PGKEEL_TLS_CERT_FILE", folder_.Write("cert", identity.certificate)},
                       {"PGKEEL_TLS_KEY_FILE", folder_.Write("key", identity.key)}});
    }
    replicas_.at(replica).emplace(settings);
  }

  std::unique_ptr<Stub> Connect() {
    return v1::DatabaseService::NewStub(
        Dial(balancer_.address(), GetParam() ? authority_.certificate() : ""));
  }

  bool Insert(Stub& stub, std::size_t way, const char* sql = kInsert) {
    grpc::ClientContext context;
    SetDeadline(context, 1min);
    const grpc::Status status = kWays.at(way % kWays.size())(stub, context, sql);
    const std::lock_guard lock(mutex_);
    ++calls_;
    if (!status.ok()) failures_.push_back(status.error_message());
    return status.ok();
  }

  // Each busy caller has to be served many times while the long calls hold the replica open.
  void Restart(int replica) {
    Server& leaving = replicas_.at(replica).value();
    sql().Exec("SELECT pg_advisory_lock(1)");
    std::vector<std::future<bool>> long_calls;
    // Each kind twice, one after the other, so that each replica has one.
    for (int i = 0; i < 6; ++i) {
      long_calls.push_back(std::async(std::launch::async, [this, i] {
        return Insert(*Connect(), i / 2, kInsertWhenUnlocked);
      }));
      EXPECT_TRUE(Eventually([&] { return Running("advisory") == i + 1; }));
    }

    leaving.Signal(SIGTERM);

    EXPECT_TRUE(leaving.WaitForLog("state_changed", 2));
    for (std::atomic<int>& served : served_) served = 0;
    EXPECT_TRUE(Eventually(
        [&] { return std::ranges::all_of(served_, [](const auto& count) { return count > 20; }); },
        10s));
    EXPECT_EQ(leaving.Wait(0s), std::nullopt);
    sql().Exec("SELECT pg_advisory_unlock(1)");
    long_calls.clear();
    EXPECT_EQ(leaving.Wait(), 0);
    StartReplica(replica);
  }

  TempDir folder_;
  Authority authority_;
  std::array<ReservedPort, 2> ports_;
  std::array<std::optional<Server>, 2> replicas_;
  TcpBalancer balancer_{{ports_[0].number(), ports_[1].number()}};
  std::array<std::atomic<int>, kBusyCallers> served_{};
  std::mutex mutex_;
  int calls_ = 0;
  std::vector<std::string> failures_;
};

TEST_P(RollingRestartTest, NoCallFailsAndNoneRunsTwice) {
  sql().Exec("CREATE UNLOGGED TABLE t (n int)");
  StartReplica(0);
  StartReplica(1);
  // These are silent through each restart, so they read their GOAWAY only after their next call.
  const std::array idle = {Connect(), Connect()};
  for (const auto& stub : idle) Insert(*stub, 0);
  std::vector<std::jthread> busy;
  for (int i = 0; i < kBusyCallers; ++i) {
    busy.emplace_back([this, i](const std::stop_token& stop) {
      const std::unique_ptr<Stub> stub = Connect();
      while (!stop.stop_requested()) served_.at(i) += Insert(*stub, i) ? 1 : 0;
    });
    ASSERT_TRUE(Eventually([&] { return served_.at(i) > 0; }));
  }

  for (const int replica : {0, 1}) {
    Restart(replica);
    for (const auto& stub : idle) Insert(*stub, 0);
  }

  busy.clear();
  std::cout << failures_.size() << " of " << calls_ << " calls failed\n";
  EXPECT_THAT(failures_, testing::IsEmpty());
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), calls_);
}

INSTANTIATE_TEST_SUITE_P(Transports, RollingRestartTest, testing::Bool(),
                         [](const auto& tls) { return tls.param ? "Tls" : "Plaintext"; });

}  // namespace
}  // namespace pgkeel::test
