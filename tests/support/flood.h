// Callers that ask a lot of the server, and one that does not.
#ifndef PGKEEL_TESTS_SUPPORT_FLOOD_H_
#define PGKEEL_TESTS_SUPPORT_FLOOD_H_

#include <grpcpp/grpcpp.h>

#include <atomic>
#include <cstddef>
#include <list>
#include <memory>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

#include "tests/support/multi_calls.h"
#include "tests/support/server.h"

namespace pgkeel::test {

inline constexpr const char* kQueryPath = "/pgkeel.v1.DatabaseService/Query";
inline constexpr const char* kBatchPath = "/pgkeel.v1.DatabaseService/Batch";
inline constexpr const char* kStreamPath = "/pgkeel.v1.DatabaseService/StreamQuery";
inline constexpr const char* kTransactionPath = "/pgkeel.v1.DatabaseService/Transaction";
inline constexpr const char* kSessionPath = "/pgkeel.v1.DatabaseService/Session";
inline constexpr const char* kCopyInPath = "/pgkeel.v1.DatabaseService/CopyIn";
inline constexpr const char* kCopyOutPath = "/pgkeel.v1.DatabaseService/CopyOut";
inline constexpr const char* kListenPath = "/pgkeel.v1.DatabaseService/Listen";

grpc::ByteBuffer Encoded(const google::protobuf::Message& message);
// So many mebibytes of zeros, which take one in this process.
grpc::ByteBuffer Zeros(std::size_t mebibytes);

// A connection of its own, with gRPC's defaults otherwise. `authority` is in PEM, for TLS.
std::shared_ptr<grpc::Channel> Dial(const std::string& address, const std::string& authority = "",
                                    grpc::ChannelArguments arguments = {});

struct FloodOptions {
  const char* path = kQueryPath;
  int calls = 1;
  std::string token;
  std::string authority;  // as for Dial
  grpc_compression_algorithm compression = GRPC_COMPRESS_NONE;
  bool reads = true;  // otherwise the answers are left with the server until Await
};

// Sends one message in each of many calls at once, over four connections. Destruction cancels them.
class Flood {
 public:
  Flood(const std::string& address, const grpc::ByteBuffer& message, const FloodOptions& options);
  ~Flood();

  // The calls that have ended so far.
  std::vector<Ending> Endings() const;
  std::vector<Ending> Await();

 private:
  std::list<grpc::ClientContext> contexts_;
  std::atomic<bool> reading_;
  mutable std::mutex mutex_;
  std::vector<Ending> endings_;
  std::vector<std::jthread> threads_;
};

// Makes a small query and asks for Health, over and over, on a connection of its own. It also caps
// the server's memory: far past any bound that a test sets, it kills the server.
class Bystander {
 public:
  explicit Bystander(Server& server, std::string token = "", const std::string& authority = "");

  // After one more round: what went wrong, of which there should be nothing.
  std::vector<std::string> Stop();

 private:
  void Round();

  Server& server_;
  std::string token_;
  std::unique_ptr<v1::DatabaseService::Stub> stub_;
  std::vector<std::string> complaints_;
  std::jthread cap_;
  std::jthread caller_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_FLOOD_H_
