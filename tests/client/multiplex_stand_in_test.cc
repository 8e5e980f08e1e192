// Which way the library sends a call, against a stand-in that says how each one came.
#include <gmock/gmock.h>
#include <grpcpp/grpcpp.h>
#include <gtest/gtest.h>

#include <atomic>
#include <chrono>
#include <memory>
#include <optional>
#include <stop_token>
#include <string>
#include <thread>

#include "pgkeel/client.h"
#include "pgkeel/v1/database_service.grpc.pb.h"
#include "tests/client/client_fixture.h"

namespace pgkeel::test {
namespace {

// A query's tag is "unary" or "shared". Its SQL says what the stream does with it.
class MultiplexStandInTest : public testing::Test, private v1::DatabaseService::Service {
 protected:
  MultiplexStandInTest() {
    grpc::ServerBuilder builder;
    builder.AddListeningPort("127.0.0.1:0", grpc::InsecureServerCredentials(), &port_);
    server_ = builder.RegisterService(this).BuildAndStart();
  }
  void TearDown() override {
    Disconnect();
    server_->Shutdown(std::chrono::system_clock::now());
  }

  void Connect(bool multiplex = true) {
    client_.emplace(
        ClientOptions{.address = "127.0.0.1:" + std::to_string(port_), .multiplex = multiplex});
  }
  void KeepCompany() {
    company_.emplace([this](const std::stop_token& stop) { Send("hang", {.stop = stop}); });
    ASSERT_TRUE(Eventually([&] { return hanging_.load(); }));
  }
  void Disconnect() {
    company_.reset();
    client_.reset();
  }

  std::string Send(const std::string& sql, const CallOptions& options = {}) {
    const auto response = client_->Query(pgkeel::Sql(sql), options);
    return response.ok() ? response->result().command_tag() : Fate(response);
  }

  const Client& client() const { return *client_; }
  void LackMultiplex() { lacking_ = true; }
  int opened() const { return opened_; }
  int open() const { return opened_ - closed_; }
  int received() const { return received_; }
  int cancels() const { return cancels_; }

 private:
  using Stream = grpc::ServerReaderWriter<v1::MultiplexResponse, v1::MultiplexRequest>;

  grpc::Status Query(grpc::ServerContext* context, const v1::QueryRequest* request,
                     v1::QueryResponse* response) override {
    ++received_;
    if (request->statement().sql() == "hang") {
      hanging_ = true;
      EXPECT_TRUE(Eventually([&] { return context->IsCancelled(); }));
    }
    response->mutable_result()->set_command_tag("unary");
    return grpc::Status::OK;
  }

  grpc::Status Multiplex(grpc::ServerContext* /*context*/, Stream* stream) override {
    ++opened_;
    const grpc::Status status =
        lacking_ ? grpc::Status(grpc::StatusCode::UNIMPLEMENTED, "") : Serve(*stream);
    ++closed_;
    return status;
  }

  grpc::Status Serve(Stream& stream) {
    for (v1::MultiplexRequest request; stream.Read(&request);) {
      cancels_ += request.cancel_ids_size();
      for (const v1::MultiplexCall& call : request.calls()) {
        ++received_;
        const std::string& sql = call.query().statement().sql();
        if (sql == "break") return {grpc::StatusCode::UNAVAILABLE, "upstream reset"};
        if (sql == "ignore") continue;
        v1::MultiplexResponse response;
        v1::MultiplexAnswer& answer = *response.add_answers();
        answer.set_id(call.id());
        if (sql == "close") {
          response.set_closing(true);
          answer.mutable_failure()->set_outcome(v1::OUTCOME_NOT_EXECUTED);
          answer.mutable_failure()->set_reopen_session(true);
        } else if (sql != "empty") {
          answer.mutable_query()->mutable_result()->set_command_tag("shared");
        }
        stream.Write(response);
      }
    }
    return grpc::Status::OK;
  }

  int port_ = 0;
  std::atomic<bool> lacking_ = false;
  std::atomic<bool> hanging_ = false;
  std::atomic<int> opened_ = 0;
  std::atomic<int> closed_ = 0;
  std::atomic<int> received_ = 0;
  std::atomic<int> cancels_ = 0;
  std::unique_ptr<grpc::Server> server_;
  std::optional<Client> client_;
  std::optional<std::jthread> company_;
};

TEST_F(MultiplexStandInTest, OnlySmallCallsThatHaveCompanyShareAStream) {
  Connect();
  EXPECT_EQ(Send("alone"), "unary");
  KeepCompany();
  EXPECT_EQ(Send("small"), "shared");
  EXPECT_EQ(Send(std::string(20'000, 'x')), "unary");
  Disconnect();
  EXPECT_TRUE(Eventually([&] { return open() == 0; }));
}

TEST_F(MultiplexStandInTest, AStartedCallSharesAStreamOnceThereIsAConnection) {
  Connect();
  EXPECT_EQ(client().StartQuery(pgkeel::Sql("first")).Get()->result().command_tag(), "unary");
  EXPECT_EQ(client().StartQuery(pgkeel::Sql("alone")).Get()->result().command_tag(), "shared");
}

TEST_F(MultiplexStandInTest, ItCanBeTurnedOff) {
  Connect(/*multiplex=*/false);
  KeepCompany();
  EXPECT_EQ(Send("small"), "unary");
}

TEST_F(MultiplexStandInTest, AServiceWithoutMultiplexIsNotAskedForEachCall) {
  LackMultiplex();
  Connect();
  KeepCompany();
  for (int i = 0; i < 20; ++i)
    EXPECT_EQ(Send("write", {.retry = RetryPolicy{.enabled = false}}), "unary");
  EXPECT_EQ(opened(), 1);
}

TEST_F(MultiplexStandInTest, AnUnusedStreamEndsAndTheNextCallOpensAnother) {
  Connect();
  KeepCompany();
  EXPECT_EQ(Send("small"), "shared");
  EXPECT_TRUE(Eventually([&] { return open() == 0; }));
  EXPECT_EQ(Send("small"), "shared");
}

TEST_F(MultiplexStandInTest, ACallThatAClosingStreamRefusesIsSentAgainUnseen) {
  Connect();
  KeepCompany();
  EXPECT_EQ(Send("close", {.retry = RetryPolicy{.enabled = false}}), "unary");
  EXPECT_TRUE(Eventually([&] { return Send("small") == "shared"; }));
  EXPECT_GE(opened(), 2);
}

TEST_F(MultiplexStandInTest, ACallOnABrokenStreamIsRepeatedOnlyIfThatIsSafe) {
  Connect();
  KeepCompany();
  const int before = received();
  EXPECT_EQ(Send("break"), "connection_failed unknown");
  EXPECT_EQ(received(), before + 1);
  EXPECT_TRUE(Eventually([&] { return Send("small") == "shared"; }));
  EXPECT_EQ(Send("break", {.read_only = true}), "unary");
}

TEST_F(MultiplexStandInTest, ACallWithoutAUsableAnswerEnds) {
  Connect();
  KeepCompany();
  EXPECT_EQ(Send("empty"), "internal unknown");
  EXPECT_EQ(Send("ignore", {.timeout = 500ms}), "timeout unknown");
  EXPECT_TRUE(Eventually([&] { return cancels() == 1; }));
}

}  // namespace
}  // namespace pgkeel::test
