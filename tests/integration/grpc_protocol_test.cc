// Requests that breach gRPC's protocol, which no gRPC library will send, get the status that it
// prescribes. They are written here as HTTP/2 frames.
#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <sys/socket.h>

#include <array>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "tests/support/loopback.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;
using namespace std::string_literals;

// One call of Query, on a connection of its own. All that it sends is under 256 bytes a piece.
class HandMadeCall {
 public:
  HandMadeCall(const Server& server, const std::string& encoding)
      : socket_(ConnectTo(std::stoi(server.address().substr(server.address().rfind(':') + 1)))) {
    std::string headers;
    for (const auto& [name, value] : std::vector<std::pair<std::string, std::string>>{
             {":method", "POST"},
             {":scheme", "http"},
             {":path", "/pgkeel.v1.DatabaseService/Query"},
             {":authority", "localhost"},
             {"content-type", "application/grpc"},
             {"te", "trailers"},
             {"grpc-encoding", encoding}}) {
      headers.append(1, '\0').append(Counted(name)).append(Counted(value));
    }
    Write("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + Frame(kSettings, 0, 0, "") +
          Frame(kHeaders, kEndHeaders, 1, headers));
  }

  HandMadeCall& Send(const std::string& message, bool compressed = false) {
    Write(Frame(kData, 0, 1, (compressed ? "\1\0\0\0"s : "\0\0\0\0"s) + Counted(message)));
    return *this;
  }
  HandMadeCall& End() {
    Write(Frame(kData, kEndStream, 1, ""));
    return *this;
  }

  // On a new connection, gRPC spells a trailer out: its name, its value's length, and its value.
  std::string Trailer(const std::string& name) {
    const std::string key = Counted(name);
    std::string value = "none";
    (void)Eventually([&] {
      std::array<char, 4096> buffer{};
      const ssize_t count = recv(socket_.get(), buffer.data(), buffer.size(), 0);
      if (count > 0) received_.append(buffer.data(), count);
      const std::size_t at = received_.find(key);
      if (at == std::string::npos) return false;
      value = received_.substr(at + key.size() + 1, received_.at(at + key.size()));
      return true;
    });
    return value;
  }

 private:
  static constexpr char kData = 0, kHeaders = 1, kSettings = 4;
  static constexpr char kEndStream = 1, kEndHeaders = 4;

  static std::string Counted(const std::string& text) {
    return static_cast<char>(text.size()) + text;
  }
  static std::string Frame(char type, char flags, char stream, const std::string& payload) {
    return std::string{0, 0, static_cast<char>(payload.size()), type, flags, 0, 0, 0, stream} +
           payload;
  }
  void Write(const std::string& bytes) {
    EXPECT_TRUE(Eventually(
        [&] { return send(socket_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL) > 0; }));
  }

  Descriptor socket_;
  std::string received_;
};

class GrpcProtocolTest : public ServerTest {
 protected:
  void SetUp() override {
    sql().Exec("CREATE TABLE t ()");
    Start();
  }

  const std::string insert_ = Request("INSERT INTO t DEFAULT VALUES").SerializeAsString();
};

TEST_F(GrpcProtocolTest, AnUnsupportedCompressionIsUnimplementedAndTheSupportedAreNamed) {
  HandMadeCall zstd(server(), "zstd");
  zstd.Send("\x28\xb5\x2f\xfd\x20\x00\x01\x00\x00"s, /*compressed=*/true).End();
  EXPECT_EQ(zstd.Trailer("grpc-status"), "12");
  EXPECT_EQ(zstd.Trailer("pgkeel-failure-code"), "invalid_request");
  EXPECT_THAT(zstd.Trailer("grpc-accept-encoding"), HasSubstr("gzip"));

  HandMadeCall damaged(server(), "gzip");
  damaged.Send("\x1f\x8b\x08\x00 cut short"s, /*compressed=*/true).End();
  EXPECT_EQ(damaged.Trailer("grpc-status"), "13");

  // The header matters only to a message that is compressed.
  EXPECT_EQ(HandMadeCall(server(), "zstd").Send(insert_).End().Trailer("grpc-status"), "0");
}

TEST_F(GrpcProtocolTest, AUnaryCallWithNoRequestOrTwoRunsNothing) {
  EXPECT_EQ(HandMadeCall(server(), "identity").End().Trailer("grpc-status"), "12");
  for (const auto pause : {0ms, 50ms}) {
    HandMadeCall call(server(), "identity");
    call.Send(insert_);
    std::this_thread::sleep_for(pause);
    EXPECT_EQ(call.Send(insert_).End().Trailer("grpc-status"), "12");
  }
  EXPECT_EQ(sql().Scalar("SELECT count(*) FROM t"), "0");
}

TEST_F(GrpcProtocolTest, ARequestWhoseStreamIsNeverEndedIsStillServed) {
  EXPECT_EQ(HandMadeCall(server(), "identity").Send(insert_).Trailer("grpc-status"), "0");
  EXPECT_EQ(sql().Scalar("SELECT count(*) FROM t"), "1");
}

}  // namespace
}  // namespace pgkeel::test
