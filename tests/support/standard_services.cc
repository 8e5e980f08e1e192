#include "tests/support/standard_services.h"

#include <grpcpp/generic/generic_stub.h>

#include <array>
#include <future>
#include <stdexcept>

namespace pgkeel::test {
namespace {

// A message whose one field is the string `text`.
grpc::ByteBuffer OneField(int field, const std::string& text) {
  const grpc::Slice bytes(
      std::string{static_cast<char>(field << 3 | 2), static_cast<char>(text.size())} + text);
  return {&bytes, 1};
}

std::string Call(const std::shared_ptr<grpc::Channel>& channel, const std::string& method,
                 int field, const std::string& text) {
  const grpc::ByteBuffer request = OneField(field, text);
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
    throw std::runtime_error(method + ": status " + std::to_string(status.error_code()) + ": " +
                             status.error_message());
  }
  return {answer.begin(), answer.end()};
}

std::string ReflectionPath(const std::string& version) {
  return "/grpc.reflection." + version + ".ServerReflection/ServerReflectionInfo";
}

}  // namespace

bool IsServing(const std::shared_ptr<grpc::Channel>& channel, const std::string& service) {
  return Call(channel, "/grpc.health.v1.Health/Check", 1, service) == "\x08\x01";
}

HealthWatch::HealthWatch(const std::shared_ptr<grpc::Channel>& channel,
                         const std::string& service) {
  context_.set_deadline(std::chrono::system_clock::now() + 1min);
  const grpc::internal::RpcMethod method("/grpc.health.v1.Health/Watch",
                                         grpc::internal::RpcMethod::SERVER_STREAMING);
  reader_.reset(grpc::internal::ClientReaderFactory<grpc::ByteBuffer>::Create(
      channel.get(), method, &context_, OneField(1, service)));
}

HealthWatch::~HealthWatch() {
  context_.TryCancel();
  reader_->Finish();
}

std::string HealthWatch::Next() {
  constexpr std::array kNames = {"UNKNOWN", "SERVING", "NOT_SERVING", "SERVICE_UNKNOWN"};
  grpc::ByteBuffer message;
  grpc::Slice bytes;
  if (!reader_->Read(&message) || !message.DumpToSingleSlice(&bytes).ok()) return "ended";
  return kNames.at(bytes.size() == 2 ? bytes.begin()[1] : 0);
}

std::string ListServices(const Server& server, const std::string& version) {
  return Call(server.channel(), ReflectionPath(version), 7, "*");
}

std::string FileContainingSymbol(const Server& server, const std::string& symbol,
                                 const std::string& version) {
  return Call(server.channel(), ReflectionPath(version), 4, symbol);
}

}  // namespace pgkeel::test
