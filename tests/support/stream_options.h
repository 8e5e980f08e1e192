// How a test opens a Session, CopyIn, CopyOut or Listen call.
#ifndef PGKEEL_TESTS_SUPPORT_STREAM_OPTIONS_H_
#define PGKEEL_TESTS_SUPPORT_STREAM_OPTIONS_H_

#include <grpcpp/channel.h>
#include <grpcpp/client_context.h>

#include <chrono>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include "pgkeel/v1/database_service.grpc.pb.h"
#include "tests/support/server.h"

namespace pgkeel::test {

struct StreamOptions {
  // Gives the context the deadline and token, and returns the stub to call.
  std::unique_ptr<v1::DatabaseService::Stub> Apply(const Server& server,
                                                   grpc::ClientContext& context) const;

  std::optional<v1::CallOptions> options;  // they travel with the first message
  std::string token;
  std::chrono::nanoseconds deadline = 1min;
  std::shared_ptr<grpc::Channel> channel;  // null: the server's shared one
};

StreamOptions TimeoutOption(std::chrono::milliseconds timeout);
StreamOptions SettingsOption(const std::map<std::string, std::string>& settings);

StreamOptions PinningOption(v1::Pinning pinning,
                            const std::map<std::string, std::string>& settings = {});

// A connection of its own, on which gRPC takes little that the test has not asked for.
std::shared_ptr<grpc::Channel> NarrowChannel(const Server& server);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_STREAM_OPTIONS_H_
