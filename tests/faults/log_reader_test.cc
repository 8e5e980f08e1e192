// A server whose standard error is a pipe that nobody empties.
#include <fcntl.h>
#include <grpcpp/grpcpp.h>
#include <gtest/gtest.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <memory>
#include <string>
#include <vector>

#include "tests/support/loopback.h"
#include "tests/support/paths.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

class LogReaderTest : public ServerTest {
 protected:
  void SetUp() override {
    const std::string fifo = folder_.Path("log");
    ASSERT_EQ(mkfifo(fifo.c_str(), S_IRUSR | S_IWUSR), 0);
    reader_ = Descriptor(open(fifo.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
    ASSERT_GT(fcntl(reader_.get(), F_SETPIPE_SZ, 4096), 0);
    const std::string address = "127.0.0.1:" + std::to_string(port_.number());
    process_ = std::make_unique<Process>(
        std::vector<std::string>{"/bin/sh", "-c", R"(exec "$0" 2>"$1")", ServerBinary(), fifo},
        ProcessOptions{.environment = {{"DATABASE_URL", Url()},
                                       {"PGKEEL_LISTEN", address},
                                       {"PGKEEL_METRICS_LISTEN", "off"},
                                       {"PGKEEL_LOG_LEVEL", "debug"}}});
    ASSERT_TRUE(ReadUntil("ready")) << log_;
    grpc::ChannelArguments arguments;
    arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
    stub_ = v1::DatabaseService::NewStub(
        grpc::CreateCustomChannel(address, grpc::InsecureChannelCredentials(), arguments));
  }

  // Makes the calls, and then sends SIGTERM.
  void CallAndStop(int calls) {
    for (int i = 0; i < calls; ++i) {
      grpc::ClientContext context;
      SetDeadline(context, kPatience);
      v1::QueryResponse response;
      const grpc::Status status = stub_->Query(&context, Request("SELECT 1"), &response);
      ASSERT_TRUE(status.ok()) << "call " << i << ": " << status.error_message();
    }
    stub_.reset();
    process_->Signal(SIGTERM);
  }

  // Returns whether any writer still has the pipe open.
  bool ReadLog() {
    std::array<char, 4096> block{};
    ssize_t size = 0;
    while ((size = read(reader_.get(), block.data(), block.size())) > 0) {
      log_.append(block.data(), size);
    }
    return size != 0;
  }

  bool ReadUntil(const std::string& event) {
    return Eventually([&] { return ReadLog() && !FindLogEvents(log_, event).empty(); });
  }

  TempDir folder_;
  ReservedPort port_;
  Descriptor reader_;
  std::string log_;
  std::unique_ptr<Process> process_;
  std::unique_ptr<v1::DatabaseService::Stub> stub_;
};

TEST_F(LogReaderTest, ABlockedReaderHoldsUpNeitherCallsNorTheShutdown) {
  // Each logs two lines, so together they overflow the pipe and the queue behind it.
  constexpr int kCalls = 1200;
  ASSERT_NO_FATAL_FAILURE(CallAndStop(kCalls));

  EXPECT_EQ(process_->Wait(), 0);
  ReadLog();
  const std::size_t written = FindLogEvents(log_, "connection_acquired").size();
  EXPECT_GT(written, 0U);
  EXPECT_LT(written, kCalls / 2U) << "the pipe never filled";
}

TEST_F(LogReaderTest, NorDoesAReaderThatHasGone) {
  reader_.Close();

  ASSERT_NO_FATAL_FAILURE(CallAndStop(20));

  EXPECT_EQ(process_->Wait(), 0);
}

}  // namespace
}  // namespace pgkeel::test
