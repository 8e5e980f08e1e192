#include "tests/support/standard_services.h"

#include <grpcpp/generic/generic_stub.h>

#include <future>
#include <stdexcept>

namespace pgkeel::test {
namespace {

// Calls `method` with a message whose one field is the string `text`.
std::string Call(const std::shared_ptr<grpc::Channel>& channel, const std::string& method,
                 int field, const std::string& text) {
  const grpc::Slice bytes(
      std::string{static_cast<char>(field << 3 | 2), static_cast<char>(text.size())} + text);
  const grpc::ByteBuffer request(&bytes, 1);
  grpc::ByteBuffer response;
  grpc::ClientContext context;
  context.set_deadline(std::chrono::system_clock::now() + kPatience);
  std::promise<grpc::Status> done;
  grpc::GenericStub stub(channel);
  stub.UnaryCall(&context, method, {}, &request, &response,
                 [&](const grpc::Status& status) { done.set_value(status); });
  const grpc::Status status = done.get_future().get();
  grpc::Slice answer;
  if (!status.ok() || !response.DumpToSingleSlice(&answer).ok()) {
    throw std::runtime_error(method + ": " + status.error_message());
  }
  return {answer.begin(), answer.end()};
}

constexpr const char* kReflection =
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo";

}  // namespace

bool IsServing(const std::shared_ptr<grpc::Channel>& channel, const std::string& service) {
  return Call(channel, "/grpc.health.v1.Health/Check", 1, service) == "\x08\x01";
}

std::string ListServices(const Server& server) {
  return Call(server.channel(), kReflection, 7, "*");
}

std::string FileContainingSymbol(const Server& server, const std::string& symbol) {
  return Call(server.channel(), kReflection, 4, symbol);
}

}  // namespace pgkeel::test
