// grpc.reflection.v1 and v1alpha. gRPC's own implementation takes a thread for each stream, and
// reads messages of any size before credentials can be checked.
#include "server/front/grpc/transport.h"
#include "server/front/grpc/wire.h"

#include <grpcpp/support/status.h>

#include <algorithm>
#include <vector>

#include "google/protobuf/descriptor.pb.h"
#include "grpc_reflection.pb.h"
#include "server/runtime/require.h"

namespace pgkeel {
namespace {

using google::protobuf::DescriptorPool;
using google::protobuf::FileDescriptor;
using grpc::reflection::v1alpha::ServerReflectionRequest;
using grpc::reflection::v1alpha::ServerReflectionResponse;

// With all that it imports. False if there is no such file.
bool AddFile(const FileDescriptor* first, ServerReflectionResponse& response) {
  if (first == nullptr) return false;
  std::vector<const FileDescriptor*> files = {first};
  for (std::size_t next = 0; next < files.size(); ++next) {
    const FileDescriptor& file = *files[next];
    google::protobuf::FileDescriptorProto proto;
    file.CopyTo(&proto);
    response.mutable_file_descriptor_response()->add_file_descriptor_proto(
        proto.SerializeAsString());
    for (int i = 0; i < file.dependency_count(); ++i) {
      if (std::ranges::count(files, file.dependency(i)) == 0) files.push_back(file.dependency(i));
    }
  }
  return true;
}

// False if what it asks for does not exist.
bool Look(const ServerReflectionRequest& request, ServerReflectionResponse& response) {
  const DescriptorPool& pool = *DescriptorPool::generated_pool();
  if (request.has_list_services()) {
    auto& list = *response.mutable_list_services_response();
    for (const char* name :
         {"pgkeel.v1.DatabaseService", "pgkeel.v1.AdminService", "grpc.health.v1.Health"}) {
      list.add_service()->set_name(name);
    }
    for (const auto* method : ReflectionMethods())
      list.add_service()->set_name(method->service()->full_name());
    return true;
  }
  if (request.has_file_by_filename())
    return AddFile(pool.FindFileByName(request.file_by_filename()), response);
  if (request.has_file_containing_symbol())
    return AddFile(pool.FindFileContainingSymbol(request.file_containing_symbol()), response);
  // None of these files declares an extension.
  const std::string& type = request.all_extension_numbers_of_type();
  if (pool.FindMessageTypeByName(type) == nullptr) return false;
  response.mutable_all_extension_numbers_response()->set_base_type_name(type);
  return true;
}

}  // namespace

std::vector<const google::protobuf::MethodDescriptor*> ReflectionMethods() {
  std::vector<const google::protobuf::MethodDescriptor*> methods;
  for (const char* name : {"grpc.reflection.v1.ServerReflection.ServerReflectionInfo",
                           "grpc.reflection.v1alpha.ServerReflection.ServerReflectionInfo"}) {
    methods.push_back(DescriptorPool::generated_pool()->FindMethodByName(name));
    Require(methods.back() != nullptr, "reflection's descriptors are linked in");
  }
  return methods;
}

Task<std::optional<Failure>> Reflect(Call& call, Wire& wire) {
  while (!call.interruption()) {
    const MessageReader::State state = wire.Ready() ? wire.Poll() : MessageReader::State::kWaiting;
    if (state == MessageReader::State::kClosed) co_return std::nullopt;
    if (state == MessageReader::State::kWaiting) {
      if (call.asked_to_leave()) co_return ShuttingDown();
      co_await call.wakeup().WaitUntil(kNever);
      continue;
    }
    ServerReflectionResponse response;
    if (auto failure = wire.Take(*response.mutable_original_request())) co_return failure;
    response.set_valid_host(response.original_request().host());
    if (!Look(response.original_request(), response)) {
      response.mutable_error_response()->set_error_code(grpc::NOT_FOUND);
      response.mutable_error_response()->set_error_message("There is no such file or symbol.");
    }
    wire.Send(response);
  }
  co_return call.InterruptionFailure();
}

}  // namespace pgkeel
