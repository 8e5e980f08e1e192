#include "tests/support/stream_options.h"

#include "tests/support/calls.h"
#include "tests/support/expectations.h"
#include "tests/support/flood.h"

namespace pgkeel::test {

std::unique_ptr<v1::DatabaseService::Stub> StreamOptions::Apply(
    const Server& server, grpc::ClientContext& context) const {
  SetDeadline(context, deadline);
  if (!token.empty()) context.AddMetadata("authorization", "Bearer " + token);
  return v1::DatabaseService::NewStub(channel != nullptr ? channel : server.channel());
}

StreamOptions TimeoutOption(std::chrono::milliseconds timeout) {
  v1::CallOptions options;
  Set(options.mutable_timeout(), timeout);
  return {.options = options};
}

StreamOptions SettingsOption(const std::map<std::string, std::string>& settings) {
  v1::CallOptions options;
  options.mutable_settings()->insert(settings.begin(), settings.end());
  return {.options = options};
}

StreamOptions PinningOption(v1::Pinning pinning,
                            const std::map<std::string, std::string>& settings) {
  v1::CallOptions options;
  options.set_pinning(pinning);
  options.mutable_settings()->insert(settings.begin(), settings.end());
  return {.options = options};
}

std::shared_ptr<grpc::Channel> NarrowChannel(const Server& server) {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_HTTP2_BDP_PROBE, 0);
  return Dial(server.address(), "", arguments);
}

}  // namespace pgkeel::test
