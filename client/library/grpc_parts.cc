#include "client/library/grpc_parts.h"

#include <cstdint>

#include "absl/strings/str_replace.h"
#include "client/library/retry.h"

namespace pgkeel::inline client_library {

gpr_timespec After(std::chrono::nanoseconds duration) {
  return gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC),
                      gpr_time_from_nanos(Bounded(duration).count(), GPR_TIMESPAN));
}

grpc::ByteBuffer Encode(const google::protobuf::MessageLite& message) {
  grpc::Slice slice(message.ByteSizeLong());
  // The slice is new and unshared, so writing to it is safe.
  message.SerializeWithCachedSizesToArray(const_cast<std::uint8_t*>(slice.begin()));
  return {&slice, 1};
}

bool Decode(const grpc::ByteBuffer& buffer, google::protobuf::MessageLite& message) {
  grpc::Slice slice;
  return (buffer.TrySingleSlice(&slice).ok() || buffer.DumpToSingleSlice(&slice).ok()) &&
         message.ParseFromArray(slice.begin(), static_cast<int>(slice.size()));
}

void Authorize(const Credentials& credentials, grpc::ClientContext& context) {
  const std::string& token = credentials.token;
  if (!token.empty()) context.AddMetadata("authorization", "Bearer " + token);
}

std::string WithoutToken(const Credentials& credentials, const std::string& text) {
  const std::string& token = credentials.token;
  return token.empty() ? text : absl::StrReplaceAll(text, {{token, "[token]"}});
}

}  // namespace pgkeel::inline client_library
